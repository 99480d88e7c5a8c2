package topology

import (
	"strings"
)

// A gmlParser reads GML: pairs of a key and a value, which is a number, a string or
// a list of such pairs in brackets. As programs do, it also takes a bare word for a
// string, any characters in a key, and a comment after a value.
type gmlParser struct {
	*importer
	rest      string
	line      int
	depth     int
	seenGraph bool
	directed  bool
}

// A gmlPair is a key and its value. For a list, the parser stands after the bracket.
type gmlPair struct {
	line   int
	key    string // folded
	name   string // the key as it is written
	value  string
	isList bool
}

func (im *importer) readGML(text string) error {
	p := gmlParser{importer: im, rest: text, line: 1}
	err := p.list(gmlPair{}, func(pair gmlPair) error {
		switch {
		case pair.isList && pair.key == "graph" && p.seenGraph:
			return im.secondGraph(pair.line)
		case pair.isList && pair.key == "graph":
			p.seenGraph = true
			return p.graph(pair)
		case pair.isElement():
			return im.errorf(pair.line, `the %s is outside the graph: look for a "]" too many before it`, pair.key)
		}
		return p.skip(pair)
	})
	if !p.seenGraph {
		return im.errorf(0, `the file is %w: expected "graph [" or "<graphml>" near its start`, ErrFormat)
	}
	for i := range im.edges {
		im.edges[i].directed = p.directed
	}
	return err
}

func (pair gmlPair) isElement() bool {
	return pair.isList && (pair.key == "node" || pair.key == "edge")
}

func (p *gmlParser) graph(graph gmlPair) error {
	return p.list(graph, func(pair gmlPair) error {
		switch {
		case pair.isElement():
			return p.element(pair)
		case pair.key == "directed":
			p.directed = pair.value == "1" || strings.EqualFold(pair.value, "true")
		}
		return p.skip(pair)
	})
}

// element reads a node or an edge.
func (p *gmlParser) element(element gmlPair) error {
	var id string
	var ends [2]string
	as := attributes{}
	identify := func(target *string, pair gmlPair) error {
		if *target != "" {
			return p.errorf(pair.line, "the %s of line %d has a second %s: remove one", element.key, element.line, pair.key)
		}
		*target = strings.TrimSpace(pair.value)
		if whole := strings.TrimSuffix(*target, ".0"); isDigits(whole) {
			*target = whole
		}
		return nil
	}
	err := p.list(element, func(pair gmlPair) error {
		switch {
		case pair.isList && pair.key == "graph":
			return p.graph(pair)
		case pair.isList && pair.key == "labelgraphics":
			return p.list(pair, func(pair gmlPair) error {
				if pair.key == "text" {
					as.set(attrDrawnLabel, pair.value)
				}
				return p.skip(pair)
			})
		case pair.isElement():
			return p.errorf(pair.line, `the %s of line %d is still open: add its "]"`, element.key, element.line)
		case pair.isList:
			return p.skip(pair)
		case element.key == "node" && pair.key == "id":
			return identify(&id, pair)
		case element.key == "edge" && pair.key == "source":
			return identify(&ends[0], pair)
		case element.key == "edge" && pair.key == "target":
			return identify(&ends[1], pair)
		}
		as.take(p.meaningOf(pair.name), pair.value)
		return nil
	})
	if err != nil {
		return err
	}
	if element.key == "edge" {
		return p.addEdge(edge{line: element.line, ends: ends, attributes: as})
	}
	return p.addNode(node{element.line, id, as})
}

// skip passes over a pair that is of no use, and all that is in it.
func (p *gmlParser) skip(pair gmlPair) error {
	if !pair.isList {
		return nil
	}
	return p.list(pair, p.skip)
}

// list calls visit for each pair of the list that parent opens, or of the file if it
// opens none. For a pair that is a list, visit must call list in turn.
func (p *gmlParser) list(parent gmlPair, visit func(gmlPair) error) error {
	if p.depth++; p.depth > maxDepth {
		return p.errorf(p.line, "lists are nested more than %d deep", maxDepth)
	}
	defer func() { p.depth-- }()
	for {
		p.skipBlanks()
		switch {
		case p.rest == "" && parent.isList:
			return p.errorf(parent.line, `the file ends before this %.64q list has its "]": is it cut short?`, parent.key)
		case p.rest == "":
			return nil
		case p.rest[0] == ']' && parent.isList:
			p.take(1)
			return nil
		}
		pair, err := p.pair()
		if err == nil {
			err = visit(pair)
		}
		if err != nil {
			return err
		}
	}
}

func (p *gmlParser) pair() (pair gmlPair, err error) {
	pair.line = p.line
	key := p.word()
	if key == "" || strings.ContainsAny(key[:1], "+-.0123456789") {
		if key == "" {
			key = p.rest[:1]
		}
		return pair, p.errorf(p.line, "expected a key, not %.64q: look for a missing value, quote or bracket before it", key)
	}
	pair.key, pair.name = fold(key), key
	p.skipBlanks()
	switch {
	case p.rest == "" || p.rest[0] == ']':
		err = p.errorf(pair.line, "%.64q has no value: give one, or remove the key", key)
	case p.rest[0] == '[':
		p.take(1)
		pair.isList = true
	case p.rest[0] == '"':
		pair.value, err = p.quoted()
	default:
		pair.value = p.word()
	}
	return pair, err
}

const gmlBlanks = " \t\n\f\v"

func (p *gmlParser) take(length int) (token string) {
	token, p.rest = p.rest[:length], p.rest[length:]
	p.line += strings.Count(token, "\n")
	return token
}

// until takes the text before the first of the stops, or all of it.
func (p *gmlParser) until(stops string) string {
	if end := strings.IndexAny(p.rest, stops); end >= 0 {
		return p.take(end)
	}
	return p.take(len(p.rest))
}

func (p *gmlParser) word() string { return p.until(gmlBlanks + `[]"#`) }

func (p *gmlParser) skipBlanks() {
	for {
		p.take(len(p.rest) - len(strings.TrimLeft(p.rest, gmlBlanks)))
		if !strings.HasPrefix(p.rest, "#") {
			return
		}
		p.until("\n")
	}
}

// quoted reads a string, which may span lines. GML writes a quote as &quot;, but some
// programs write \", which is taken so if the line has another quote to end the string.
func (p *gmlParser) quoted() (string, error) {
	start := p.line
	var text strings.Builder
	for p.take(1); ; text.WriteByte('"') {
		part := p.until(`"`)
		if p.rest == "" {
			return "", p.errorf(start, "the string that starts here has no closing quote")
		}
		p.take(1)
		if escaped := (len(part)-len(strings.TrimRight(part, `\`)))%2 == 1; escaped {
			if next := strings.IndexAny(p.rest, "\"\n"); next >= 0 && p.rest[next] == '"' {
				text.WriteString(part[:len(part)-1])
				continue
			}
		}
		if p.rest != "" && !strings.ContainsAny(p.rest[:1], gmlBlanks+"]#") {
			return "", p.errorf(start, "the string that starts here lacks its closing quote, or holds one: write that as &quot;")
		}
		text.WriteString(part)
		return unescape(text.String()), nil
	}
}
