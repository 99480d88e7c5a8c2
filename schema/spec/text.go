package spec

import (
	"bytes"
	"encoding/binary"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// cleanText returns data as UTF-8 with LF line ends, and without byte-order
// marks, no-break spaces or trailing blanks. Every line keeps its number.
func cleanText(data []byte) (string, *fault) {
	if len(data) > MaxFileSize {
		return "", faultf(0, "the file is larger than %d MiB: split it into several", MaxFileSize>>20)
	}
	text, bad := decode(data)
	if bad != nil {
		return "", bad
	}
	text = strings.ReplaceAll(strings.ReplaceAll(text, "\r\n", "\n"), "\r", "\n")
	// Text pasted from a web page has no-break spaces, and no value may hold one.
	text = strings.ReplaceAll(text, "\u00a0", " ")

	var clean strings.Builder
	clean.Grow(len(text) + 1)
	number := 0
	for line := range strings.Lines(text) {
		number++
		// Files that were joined with cat have a mark where each began.
		line = strings.TrimRightFunc(strings.TrimLeft(line, "\ufeff"), unicode.IsSpace)
		if bad := checkLine(number, line); bad != nil {
			return "", bad
		}
		if rest := strings.TrimLeft(line, " \t"); strings.HasPrefix(rest, "#") {
			line = rest // a tab before a comment indents nothing
		}
		clean.WriteString(line)
		clean.WriteByte('\n')
	}
	if countValues(clean.String()) > maxValues {
		return "", faultf(0, "the file has more than %d keys and values: split it into several", maxValues)
	}
	return clean.String(), nil
}

// decode tells UTF-16 by its mark or, as YAML does, by the zero byte in the first
// character, which in a spec file is ASCII.
func decode(data []byte) (string, *fault) {
	starts := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	var order binary.ByteOrder
	switch {
	case len(data) < 2:
		return string(data), nil
	case starts("\xff\xfe\x00\x00"), starts("\x00\x00\xfe\xff"):
		return "", faultf(1, "the file is in UTF-32: save it as UTF-8")
	case starts("\xff\xfe"), data[0] != 0 && data[1] == 0:
		order = binary.LittleEndian
	case starts("\xfe\xff"), data[0] == 0 && data[1] != 0:
		order = binary.BigEndian
	default:
		return string(data), nil
	}
	var text strings.Builder
	for len(data) >= 2 {
		r, size := rune(order.Uint16(data)), 2
		if utf16.IsSurrogate(r) {
			if len(data) < 4 {
				break
			}
			if r, size = utf16.DecodeRune(r, rune(order.Uint16(data[2:]))), 4; r == utf8.RuneError {
				break
			}
		}
		text.WriteRune(r)
		data = data[size:]
	}
	if len(data) > 0 {
		return "", faultf(1+strings.Count(text.String(), "\n"), "the file starts as UTF-16 but is not valid UTF-16 here: save it as UTF-8")
	}
	return text.String(), nil
}

var (
	// Comments and pairs such as Creator "yEd" may come before the graph.
	gmlStart     = regexp.MustCompile(`(?i)^(?:\s|#[^\r\n]*[\r\n]|\w+[ \t]+(?:"[^"]*"|[\d.]+\s))*graph\s*\[`)
	graphMLStart = regexp.MustCompile(`(?s)^\s*(?:<[?!].*)?<(?:\w+:)?graphml\b`)
)

// topologyFormat names the format of a file that is one for "weft import". No spec starts as those do.
func topologyFormat(data []byte) string {
	text, _ := decode(data[:min(len(data), 4096)])
	switch text = strings.TrimPrefix(text, "\ufeff"); {
	case gmlStart.MatchString(text):
		return "GML"
	case graphMLStart.MatchString(text):
		return "GraphML"
	}
	return ""
}

func checkLine(number int, line string) *fault {
	indenting := true
	for i, r := range line {
		switch {
		case r == utf8.RuneError && !strings.HasPrefix(line[i:], "\ufffd"):
			return faultf(number, "byte 0x%02x is not valid UTF-8: save the file as UTF-8", line[i])
		case r == ' ' || r == '\t':
		case unicode.IsControl(r), r == '\u2028', r == '\u2029', r == '\ufffe', r == '\uffff':
			return faultf(number, "control character %U: remove it, or check that this is a text file", r)
		case indenting && unicode.IsSpace(r):
			return faultf(number, "the line is indented with %U, which only looks like a space: use plain spaces", r)
		default:
			indenting = false
		}
	}
	return nil
}

// countValues estimates the size of the syntax tree from the punctuation, so that
// a file can be refused before its tree fills the memory.
func countValues(text string) (n int) {
	for _, mark := range []string{",", "[", "{", ": ", ":\t", ":\n", `":`, "- ", "-\t", "-\n", "? ", "?\t", "?\n", "...\n"} {
		n += strings.Count(text, mark)
	}
	return n - strings.Count(text, `": `)
}
