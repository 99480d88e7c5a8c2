// Package topology reads a physical network from GML or GraphML, as a fabric.
//
// A file's bytes become UTF-8 (text.go), and its syntax a graph (gml.go, graphml.go):
// nodes and edges, each with the few attributes that matter here, as text. Nothing after
// that knows the format, and nothing depends on the order or the direction of edges, so
// both formats of one topology give the same fabric. Names (names.go), bandwidths
// (speed.go) and latencies (latency.go) are then worked out from what the file offers.
//
// A broken structure is an error, since going on would lose a node or a link. A missing
// or unreadable attribute is not: a stated rule fills it in, and a notice says so.
package topology

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/weftnet/weft/schema"
)

// MaxFileSize is the size in bytes of the largest file that is read.
const MaxFileSize = 64 << 20

// maxDepth bounds the nesting of GML's lists and of XML's elements.
const maxDepth = 64

// What a link gets if neither the file nor [Options] says.
const (
	DefaultBandwidth = schema.Gbit
	DefaultLatency   = time.Millisecond // only if no link's latency is known; else their median
)

// ErrFormat is wrapped by the error for a file that is in neither format.
var ErrFormat = errors.New("neither GML nor GraphML")

// Options say what a topology file does not. The zero value is ready to use.
type Options struct {
	// Kind is that of every node; empty means a switch. Hosts get no underlay, so that
	// paths keep to the topology's links.
	Kind         schema.NodeKind
	Rules, Cores int // of every node

	// Of a link for which the file gives none.
	Bandwidth schema.Bandwidth
	Latency   time.Duration

	// What 1 means in an attribute such as capacity or delay. With zero, numbers without
	// a unit are not used.
	BandwidthUnit schema.Bandwidth
	LatencyUnit   time.Duration

	// MergeOpposite makes one link of a directed edge and one that runs the other way.
	MergeOpposite bool
}

// ReadFile is [Read] for the file at path.
func ReadFile(path string, opts Options) (fabric *schema.FabricSpec, notices []string, err error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, MaxFileSize+1))
	if err != nil {
		return nil, nil, err
	}
	return Read(path, data, opts)
}

// Read returns the valid fabric that a file describes, and a notice for each kind of thing
// that it assumed or left out. The content tells the format; the name is only for messages.
func Read(filename string, data []byte, opts Options) (fabric *schema.FabricSpec, notices []string, err error) {
	im := &importer{Options: opts, file: filename, meanings: map[string]keyMeaning{}}
	text, err := im.decode(data)
	if err != nil {
		return nil, nil, err
	}
	if start := strings.TrimSpace(text); start == "" {
		err = im.errorf(0, "the file is empty, so %w", ErrFormat)
	} else if start[0] == '<' {
		err = im.readGraphML(text)
	} else {
		err = im.readGML(text)
	}
	if err == nil {
		fabric, err = im.fabric()
	}
	if err != nil {
		return nil, nil, err
	}
	// Only the options can be at fault here, and they are so on every node or link alike.
	if problems := schema.Validate([]schema.Document{{File: filename, Fabric: fabric}}); len(problems) > 0 {
		return nil, nil, problems[:1]
	}
	return fabric, im.notices(), nil
}

// An importer holds one file's graph, and what there is to say about it.
type importer struct {
	Options
	file    string
	nodes   []node
	edges   []edge
	remarks []*remark

	meanings map[string]keyMeaning // by a key's name
}

func (im *importer) place(line int) string {
	if line == 0 {
		return im.file
	}
	return fmt.Sprintf("%s:%d", im.file, line)
}

func (im *importer) errorf(line int, format string, args ...any) error {
	return fmt.Errorf("%s: %w", im.place(line), fmt.Errorf(format, args...))
}

// A remark is one notice, however many nodes or links it is true of.
type remark struct {
	noun, text string
	count      int
	line       int      // of the first
	example    string   // the first
	cases      []string // the distinct examples, if they are listed; one past maxCases stands for the rest
}

// maxCases bounds the examples that a notice lists.
const maxCases = 10

// remark counts one more noun of which text is true. Without a noun, text stands alone.
func (im *importer) remark(line int, noun, text, example string) *remark {
	for _, r := range im.remarks {
		if r.text == text {
			r.count++
			return r
		}
	}
	r := &remark{noun: noun, text: text, count: 1, line: line, example: example}
	im.remarks = append(im.remarks, r)
	return r
}

// remarkEach is for guesses, of which one may be right and the next wrong.
func (im *importer) remarkEach(line int, noun, text, example string) {
	if r := im.remark(line, noun, text, example); len(r.cases) <= maxCases && !slices.Contains(r.cases, example) {
		r.cases = append(r.cases, example)
	}
}

func (r *remark) examples() string {
	switch {
	case len(r.cases) > maxCases:
		return strings.Join(r.cases[:maxCases], ", ") + ", and others"
	case len(r.cases) > 0:
		return strings.Join(r.cases, ", ")
	case r.count > 1:
		return "first: " + r.example
	}
	return r.example
}

func (im *importer) notices() (notices []string) {
	for _, r := range im.remarks {
		text := r.text
		if r.noun != "" {
			noun := r.noun
			if r.count > 1 {
				noun += "s"
			}
			text = fmt.Sprintf("%d %s %s (%s)", r.count, noun, text, r.examples())
		}
		notices = append(notices, im.place(r.line)+": "+text)
	}
	return notices
}

func (o Options) nodeSpec(name string) schema.PhysNodeSpec {
	return schema.PhysNodeSpec{
		Name: name, Kind: cmp.Or(o.Kind, schema.SwitchNode), Rules: o.Rules, Cores: o.Cores,
		NoUnderlay: o.Kind == schema.HostNode,
	}
}
