package topology

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
)

// A graphMLParser reads GraphML by the local names of its elements, so that a missing
// or prefixed namespace does no harm. Nested graphs, which are yEd's groups, are flattened.
type graphMLParser struct {
	*importer
	decoder   *xml.Decoder
	depth     int
	seenGraph bool
	keys      map[keyID]keyMeaning
	defaults  map[string]attributes // by domain
	junctions int
}

// A keyID is a key's id within its domain: node, edge, all, or one that is not read.
type keyID struct{ domain, id string }

// An xmlElement is an element whose start tag has just been read.
type xmlElement struct {
	xml.StartElement
	line int
}

func (e xmlElement) attr(name string) string {
	for _, a := range e.Attr {
		if a.Name.Local == name {
			return strings.TrimSpace(a.Value)
		}
	}
	return ""
}

// The text is UTF-8 by now, whatever this says, and the decoder would refuse XML 1.1.
var xmlDeclaration = regexp.MustCompile(`^\s*<\?xml\s[^>]*>`)

func (im *importer) readGraphML(text string) error {
	declaration := xmlDeclaration.FindString(text)
	text = strings.Repeat("\n", strings.Count(declaration, "\n")) + text[len(declaration):]
	p := graphMLParser{
		importer: im, decoder: xml.NewDecoder(strings.NewReader(text)),
		keys: map[keyID]keyMeaning{}, defaults: map[string]attributes{"node": {}, "edge": {}},
	}
	p.decoder.Entity = xml.HTMLEntity
	_, err := p.children(func(root xmlElement) error {
		if root.Name.Local != "graphml" {
			return im.errorf(root.line, "the file is %w: its root element is %.64q", ErrFormat, root.Name.Local)
		}
		_, err := p.children(p.topLevel)
		return err
	})
	return err
}

// children calls visit for each element in the current one, and returns the text between
// them. Visit must read its element to the end, by calling children in turn.
func (p *graphMLParser) children(visit func(xmlElement) error) (string, error) {
	p.depth++
	defer func() { p.depth-- }()
	var text []byte
	for {
		line, _ := p.decoder.InputPos()
		if p.depth > maxDepth {
			return "", p.errorf(line, "elements are nested more than %d deep", maxDepth)
		}
		token, err := p.decoder.Token()
		if errors.Is(err, io.EOF) { // of the file; within an element, that is a syntax error
			return "", nil
		} else if err != nil {
			return "", p.invalid(line, err)
		}
		switch token := token.(type) {
		case xml.StartElement:
			if err := visit(xmlElement{token, line}); err != nil {
				return "", err
			}
		case xml.CharData:
			if len(text) < 16*maxValueLength {
				text = append(text, token...)
			}
		case xml.EndElement:
			return string(text), nil
		}
	}
}

func (p *graphMLParser) invalid(line int, err error) error {
	message := err.Error()
	if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
		line, message = syntax.Line, syntax.Msg
	}
	switch {
	case strings.Contains(message, "EOF"):
		message = "the file ends before its elements are closed: is it cut short?"
	case strings.Contains(message, "entity"):
		message = fmt.Sprintf("%.100s: write & as &amp;", message)
	}
	return p.errorf(line, "invalid XML: %.200s", strings.Trim(fmt.Sprintf("%q", message), `"`))
}

// skip passes over an element that is of no use, and all that is in it.
func (p *graphMLParser) skip(xmlElement) error {
	_, err := p.children(p.skip)
	return err
}

func (p *graphMLParser) topLevel(e xmlElement) error {
	switch name := e.Name.Local; {
	case name == "key":
		return p.key(e)
	case name == "graph" && p.seenGraph:
		return p.secondGraph(e.line)
	case name == "graph":
		p.seenGraph = true
		return p.graph(e)
	case name == "node" || name == "edge":
		return p.errorf(e.line, "the %s is outside the graph: move it into <graph>", name)
	}
	return p.skip(e)
}

func (p *graphMLParser) key(e xmlElement) error {
	key := keyID{cmp.Or(e.attr("for"), "all"), e.attr("id")}
	m := p.meaningOf(cmp.Or(e.attr("attr.name"), key.id))
	if m.read && (len(p.nodes) > 0 || len(p.edges) > 0) {
		return p.errorf(e.line, "key %.64q comes after the nodes and edges that use it: move it before <graph>", key.id)
	}
	p.keys[key] = m
	_, err := p.children(func(e xmlElement) error {
		text, err := p.children(p.skip)
		for domain, defaults := range p.defaults {
			if e.Name.Local == "default" && (key.domain == domain || key.domain == "all") {
				defaults.take(m, text)
			}
		}
		return err
	})
	return err
}

// meaning looks up the key of a data element. One that was not declared is its own name.
func (p *graphMLParser) meaning(domain, id string) keyMeaning {
	for _, domain := range []string{domain, "all", "node", "edge"} {
		if m, declared := p.keys[keyID{domain, id}]; declared {
			return m
		}
	}
	return p.meaningOf(id)
}

func (p *graphMLParser) graph(graph xmlElement) error {
	_, err := p.children(func(e xmlElement) error {
		switch e.Name.Local {
		case "node":
			as, _, err := p.content(e, "node")
			if err != nil {
				return err
			}
			return p.addNode(node{e.line, e.attr("id"), as})
		case "edge":
			as, _, err := p.content(e, "edge")
			if err != nil {
				return err
			}
			own := e.attr("directed")
			directed := own == "true" || own == "1" || own == "" && graph.attr("edgedefault") == "directed"
			return p.addEdge(edge{e.line, [2]string{e.attr("source"), e.attr("target")}, directed, as})
		case "hyperedge":
			return p.hyperedge(e)
		case "key":
			return p.key(e)
		case "graph":
			return p.graph(e)
		case "locator":
			return p.errorf(e.line, "the graph is in another file, which is not followed: import that one")
		}
		return p.skip(e)
	})
	return err
}

// content reads what is in a node, an edge or a hyperedge, which alone has endpoints.
func (p *graphMLParser) content(parent xmlElement, domain string) (as attributes, endpoints []string, err error) {
	as = attributes{}
	_, err = p.children(func(e xmlElement) error {
		switch e.Name.Local {
		case "data":
			text, err := p.children(func(e xmlElement) error { return p.drawing(e, as) })
			as.take(p.meaning(domain, e.attr("key")), text)
			return err
		case "graph":
			return p.graph(e)
		case "endpoint":
			endpoints = append(endpoints, e.attr("node"))
		case "node", "edge":
			return p.errorf(e.line, "the %s of line %d is still open: close it", parent.Name.Local, parent.line)
		}
		return p.skip(e)
	})
	for _, written := range parent.Attr {
		as.take(p.meaningOf(written.Name.Local), written.Value)
	}
	for a, value := range p.defaults[domain] {
		as.set(a, value)
	}
	return as, endpoints, err
}

// drawing finds the label in yEd's description of how a node or an edge looks.
func (p *graphMLParser) drawing(e xmlElement, as attributes) error {
	text, err := p.children(func(e xmlElement) error { return p.drawing(e, as) })
	switch e.Name.Local {
	case "NodeLabel", "EdgeLabel", "Label.Text":
		as.set(attrDrawnLabel, text)
	case "Label":
		as.set(attrDrawnLabel, e.attr("Text"))
	}
	return err
}

// hyperedge joins more than two nodes as the Topology Zoo does: through a node of their own.
func (p *graphMLParser) hyperedge(e xmlElement) error {
	as, endpoints, err := p.content(e, "edge")
	switch {
	case err != nil:
		return err
	case len(endpoints) < 2:
		return p.errorf(e.line, "the hyperedge has fewer than two endpoints: add some, or remove it")
	case len(endpoints) == 2:
		return p.addEdge(edge{line: e.line, ends: [2]string(endpoints), attributes: as})
	}
	p.junctions++
	name := fmt.Sprint("junction", p.junctions)
	id := "\x00" + name // which XML cannot hold
	p.remark(e.line, "hyperedge", "became a node with a link to each endpoint", name)
	err = p.addNode(node{e.line, id, attributes{attrLabel: name}})
	for _, end := range endpoints {
		if err == nil {
			err = p.addEdge(edge{line: e.line, ends: [2]string{id, end}, attributes: as})
		}
	}
	return err
}
