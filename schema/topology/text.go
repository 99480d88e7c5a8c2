package topology

import (
	"bytes"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

var (
	declaredEncoding = regexp.MustCompile(`^\s*<\?xml[^>]*\sencoding\s*=\s*["']([^"']*)`)
	// Text pasted from a web page has no-break spaces, and DOS ended a file with ^Z.
	cleaner = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\ufeff", "", "\u00a0", " ", "\x1a", "")
)

// decode returns data as UTF-8 with LF line ends. It trusts the bytes over an XML
// declaration, which stays as it was when an editor saves a file in another encoding.
func (im *importer) decode(data []byte) (string, error) {
	starts := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	code := encoding.Nop
	switch {
	case len(data) > MaxFileSize:
		return "", im.errorf(0, "the file is larger than %d MiB, which is the most that is read", MaxFileSize>>20)
	case starts("\x1f\x8b"), starts("PK\x03\x04"), starts("BZh"), starts("\xfd7zXZ"):
		return "", im.errorf(0, "the file is compressed: unpack it first")
	case starts("\xff\xfe\x00\x00"), starts("\x00\x00\xfe\xff"):
		code = utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case starts("\xff\xfe"), len(data) > 1 && data[0] != 0 && data[1] == 0:
		code = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case starts("\xfe\xff"), len(data) > 1 && data[0] == 0 && data[1] != 0:
		code = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case !utf8.Valid(data):
		data = bytes.TrimPrefix(data, []byte("\ufeff"))
		if declared, err := im.declaredCode(data); err != nil {
			return "", err
		} else if declared != nil {
			code = declared
		} else {
			data = im.mend(data)
		}
	}
	text, err := code.NewDecoder().Bytes(data)
	if err != nil {
		return "", im.errorf(0, "%w: save the file as UTF-8", err)
	}
	return cleaner.Replace(string(text)), nil
}

// declaredCode returns the encoding that an XML declaration names, or nil if it names
// none, or one of Unicode's, which the bytes are known not to be in.
func (im *importer) declaredCode(data []byte) (encoding.Encoding, error) {
	declared := declaredEncoding.FindSubmatch(data[:min(len(data), 256)])
	if declared == nil || strings.HasPrefix(fold(string(declared[1])), "utf") {
		return nil, nil
	}
	code, err := htmlindex.Get(string(declared[1]))
	if fold(string(declared[1])) == "latin1" { // Python writes latin-1
		code, err = charmap.Windows1252, nil
	}
	if err != nil || code == encoding.Replacement {
		return nil, im.errorf(1, "encoding %.64q is not supported: save the file as UTF-8", declared[1])
	}
	return code, nil
}

// mend takes each byte that is not UTF-8 for Latin-1, which is GML's own encoding. What
// is UTF-8 stays, so one stray byte spoils no other name.
func (im *importer) mend(data []byte) []byte {
	text, noted := make([]byte, 0, len(data)), false
	for len(data) > 0 {
		r, size := utf8.DecodeRune(data)
		if r == utf8.RuneError && size == 1 {
			if r = charmap.Windows1252.DecodeByte(data[0]); !noted {
				im.remark(1+bytes.Count(text, []byte("\n")), "", "bytes that are not UTF-8 are read as Latin-1: if names come out wrong, save the file as UTF-8", "")
				noted = true
			}
		}
		text, data = utf8.AppendRune(text, r), data[size:]
	}
	return text
}

// fold keeps the letters and digits of a name, in lower case, since programs write
// LinkSpeed, link_speed and "Link Speed" for one thing.
func fold(name string) string {
	return strings.Map(func(r rune) rune {
		if isAlphanumeric(r) {
			return r
		}
		return -1
	}, strings.ToLower(name))
}

func isAlphanumeric(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
}
