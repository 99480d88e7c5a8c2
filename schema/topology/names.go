package topology

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// maxNameLength leaves room for a suffix within the 63 characters of most names.
const maxNameLength = 56

// names returns a valid and unique name for each node. Of the nodes that want one name,
// it goes to the one whose label needed no change, and then to the one with the lowest
// id. The others get -2, -3 and so on, but never a name that some node wants.
func (im *importer) names() []string {
	const asWritten, respelt, fromID = 0, 1, 2
	names, rank, order := make([]string, len(im.nodes)), make([]int, len(im.nodes)), make([]int, len(im.nodes))
	wanted := map[string]bool{}
	for i, n := range im.nodes {
		label := cmp.Or(n.attributes[attrLabel], n.attributes[attrDrawnLabel], n.attributes[attrName])
		switch names[i] = nameFrom(label); names[i] {
		case "":
			names[i], rank[i] = cmp.Or(nameFrom(n.id), "node"), fromID
			im.remark(n.line, "node", "without a usable label, named by id", names[i])
		case label:
			rank[i] = asWritten
		default:
			rank[i] = respelt
			im.remark(n.line, "label", "respelt as a valid name", fmt.Sprintf("%.64q is %s", label, names[i]))
		}
		order[i], wanted[names[i]] = i, true
	}
	slices.SortFunc(order, func(a, b int) int {
		return cmp.Or(cmp.Compare(rank[a], rank[b]), compareNames(im.nodes[a].id, im.nodes[b].id))
	})
	suffixes := map[string]int{} // the last that each name was given, where 1 is none
	for _, i := range order {
		name := names[i]
		if suffixes[name]++; suffixes[name] == 1 {
			continue
		}
		for wanted[name+"-"+strconv.Itoa(suffixes[name])] {
			suffixes[name]++
		}
		names[i] = name + "-" + strconv.Itoa(suffixes[name])
		im.remark(im.nodes[i].line, "repeated name", "numbered", names[i])
	}
	return names
}

// spellings has the Latin letters that are no ASCII letter with an accent, and drops apostrophes.
var spellings = strings.NewReplacer(
	"ß", "ss", "æ", "ae", "Æ", "Ae", "œ", "oe", "Œ", "Oe", "ø", "o", "Ø", "O", "ł", "l", "Ł", "L", "đ", "d", "Đ", "D",
	"ð", "d", "Ð", "D", "þ", "th", "Þ", "Th", "ı", "i", "ħ", "h", "Ħ", "H", "ə", "e", "Ə", "E", "'", "", "’", "", "ʻ", "")

// nameFrom returns the valid name that reads most like label, or "" if there is none.
func nameFrom(label string) string {
	var name []byte
	gap, foreign := "", false
	for _, r := range spellings.Replace(norm.NFKD.String(unescape(label))) {
		switch {
		case unicode.In(r, unicode.Mn, unicode.Cf):
		case isAlphanumeric(r):
			if len(name) > 0 {
				name = append(name, gap...)
			}
			name, gap = append(name, byte(r)), ""
		case strings.ContainsRune("-_.", r) && (gap == "" || gap == string(r) && r != '.'):
			gap += string(r)
		default:
			gap, foreign = "-", foreign || unicode.IsLetter(r)
		}
	}
	text := strings.TrimRight(string(name[:min(len(name), maxNameLength)]), "-_.")
	switch {
	case foreign && !strings.ContainsFunc(text, unicode.IsLetter):
		return ""
	case isDigits(text): // programs write node 7 as id 7, as id n7 and as label "7"
		return "n" + text
	}
	return text
}

func isDigits(s string) bool { return s != "" && strings.Trim(s, "0123456789") == "" }

// compareNames puts n2 before n10.
func compareNames(a, b string) int {
	stemA, stemB := strings.TrimRight(a, "0123456789"), strings.TrimRight(b, "0123456789")
	return cmp.Or(cmp.Compare(stemA, stemB), cmp.Compare(len(a), len(b)), cmp.Compare(a, b))
}
