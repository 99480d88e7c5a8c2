package spec

import (
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"

	"github.com/weftnet/weft/schema"
)

// A reader turns syntax trees into documents, and collects their problems.
type reader struct {
	file     string
	docs     []schema.Document
	problems schema.Problems

	subject string // the switch or endpoint being read, as a message's prefix
	visited int    // keys and values, counted each time that an alias leads to them
	stopped bool   // by a limit, so the documents are incomplete
}

// An entry is a value with the key or the list position that it stands under.
type entry struct {
	key   string
	line  int
	value *yaml.Node // never an alias, once it comes from items or entries
}

func (r *reader) report(line int, format string, args ...any) {
	if !r.stopped {
		r.problems = append(r.problems, schema.Problem{File: r.file, Line: line, Message: r.subject + fmt.Sprintf(format, args...)})
		r.stopped = len(r.problems) > schema.MaxProblems
	}
}

// visit follows an alias and counts the value. It is false once reading has stopped.
func (r *reader) visit(n *yaml.Node) (*yaml.Node, bool) {
	r.visited++
	r.checkSize(n)
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	if n.Style&yaml.TaggedStyle != 0 && !slices.Contains(plainTags, n.Tag) {
		r.report(n.Line, "tag %.64q is not supported: write the value itself", n.Tag)
	}
	return n, !r.stopped
}

// checkSize stops the reading at n if there have been too many values.
func (r *reader) checkSize(n *yaml.Node) {
	if r.visited > maxValues {
		r.report(n.Line, "with its aliases expanded, the file has more than %d keys and values", maxValues)
		r.stopped = true
	}
}

// plainTags leave a value meaning what it reads as.
var plainTags = []string{"!", "!!str", "!!int", "!!float", "!!bool", "!!null", "!!seq", "!!map", "!!merge"}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.Tag == "!!null" }

// isBlank says that a key has been given no value, which is like leaving it out.
func isBlank(n *yaml.Node) bool {
	return isNull(n) || n.Kind == yaml.ScalarNode && len(n.Value) <= maxScalarLength && strings.TrimSpace(n.Value) == ""
}

// isEmpty is also true of a list or a mapping that has nothing in it.
func isEmpty(n *yaml.Node) bool {
	return isBlank(n) || n.Kind != yaml.ScalarNode && len(n.Content) == 0
}

// items returns the items of a list. A single value is a list of one.
func (r *reader) items(list entry) []entry {
	nodes := list.value.Content
	if list.value.Kind != yaml.SequenceNode {
		nodes = []*yaml.Node{list.value}
	}
	items := make([]entry, 0, len(nodes))
	for _, n := range nodes {
		value, ok := r.visit(n)
		if !ok {
			return nil
		}
		items = append(items, entry{list.key, max(n.Line, list.line), value})
	}
	return items
}

// entries returns the entries of a mapping: its own, and then those that it merges
// in and does not override. The latter are placed on the line of the merge.
func (r *reader) entries(mapping entry, depth int) []entry {
	if depth > maxDepth {
		r.report(mapping.line, "merges are nested more than %d deep, or a mapping merges itself", maxDepth)
		r.stopped = true
		return nil
	}
	var own, merges []entry
	for pair := range slices.Chunk(mapping.value.Content, 2) {
		key, _ := r.visit(pair[0])
		value, ok := r.visit(pair[1])
		e := entry{line: max(pair[0].Line, mapping.line), value: value}
		switch {
		case !ok:
			return nil
		case key.Tag == "!!merge":
			merges = append(merges, r.items(e)...)
		case key.Kind != yaml.ScalarNode || len(key.Value) > maxScalarLength:
			r.report(e.line, "expected a key, not %s", describe(key))
		default:
			e.key = strings.TrimSpace(key.Value)
			own = append(own, e)
		}
	}
	if len(merges) == 0 {
		return own
	}
	taken := map[string]bool{}
	for _, e := range own {
		taken[e.key] = true
	}
	for _, m := range merges {
		if m.value.Kind != yaml.MappingNode {
			r.report(m.line, `"<<" merges a mapping, not %s`, describe(m.value))
			continue
		}
		merged := slices.DeleteFunc(r.entries(m, depth+1), func(e entry) bool { return taken[e.key] })
		for _, e := range merged {
			taken[e.key] = true
		}
		own = append(own, merged...)
	}
	return own
}

// describe names a value in a message.
func describe(n *yaml.Node) string {
	switch {
	case n.Kind == yaml.MappingNode:
		return "a mapping"
	case n.Kind == yaml.SequenceNode:
		return "a list"
	case len(n.Value) > maxScalarLength:
		return fmt.Sprintf("a text of more than %d bytes", maxScalarLength)
	case isBlank(n):
		return "an empty value"
	}
	return fmt.Sprintf("%.64q", n.Value)
}
