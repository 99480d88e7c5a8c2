package topology

import (
	"bytes"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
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
	var code encoding.Encoding = encoding.Nop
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
		var err error
		if code, err = im.codePage(data); err != nil {
			return "", err
		}
	}
	text, err := code.NewDecoder().Bytes(data)
	if err != nil {
		return "", im.errorf(0, "%w: save the file as UTF-8", err)
	}
	return cleaner.Replace(string(text)), nil
}

// codePage chooses the encoding of a file that is not in UTF-8.
func (im *importer) codePage(data []byte) (encoding.Encoding, error) {
	if declared := declaredEncoding.FindSubmatch(data[:min(len(data), 256)]); declared != nil {
		name := strings.Replace(fold(string(declared[1])), "cp125", "windows125", 1)
		if name == "iso88591" || name == "latin1" {
			return charmap.Windows1252, nil // which has letters where Latin-1 has control characters
		}
		for _, code := range charmap.All {
			if page, ok := code.(*charmap.Charmap); ok && fold(page.String()) == name {
				return page, nil
			}
		}
		if !strings.HasPrefix(name, "utf") && !strings.HasSuffix(name, "ascii") {
			return nil, im.errorf(1, "encoding %.64q is not supported: save the file as UTF-8", declared[1])
		}
	}
	number := 0
	for line := range bytes.Lines(data) {
		if number++; !utf8.Valid(line) {
			break
		}
	}
	im.remark(number, "", "the file is not in UTF-8, so it is read as Latin-1: if names come out wrong, save it as UTF-8", "")
	return charmap.Windows1252, nil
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
