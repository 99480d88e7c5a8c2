package cli

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/schema/spec"
	"github.com/weftnet/weft/schema/spelling"
)

// An answer is the line that "weft plan" prints for a network.
type answer struct {
	Network   string                    `json:"network"`
	Accepted  bool                      `json:"accepted"`
	Nodes     map[string]string         `json:"nodes,omitzero"`
	Paths     [][]string                `json:"paths,omitzero"`
	Endpoints map[string]answerEndpoint `json:"endpoints,omitempty"`
	Reason    string                    `json:"reason,omitempty"`
}

type answerEndpoint struct {
	Host  string     `json:"host"`
	Paths [][]string `json:"paths"`
}

// Plan answers each request of a file before it reads the next, and stops at the first
// that is invalid. It gives up when ctx ends, since a read from a terminal or a pipe may
// block for ever. That read then ends with the process.
func Plan(ctx context.Context, fabricPath, requestsPath string, in io.Reader, out, warnings io.Writer) error {
	done := make(chan error, 1)
	go func() {
		var planner *planner
		err := withFile(fabricPath, in, func(name string, r io.Reader) (err error) {
			planner, err = readFabric(name, r, warnings)
			return err
		})
		if err == nil {
			err = withFile(requestsPath, in, func(name string, r io.Reader) error { return answerAll(planner, name, r, out) })
		}
		done <- err
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func withFile(path string, in io.Reader, read func(name string, r io.Reader) error) error {
	// /dev/stdin cannot be opened again if it is a socket, or another user's pipe.
	if path == "-" || path == "/dev/stdin" {
		return read("<stdin>", in)
	}
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }()
	return read(path, f)
}

// maxHostWarnings bounds the unknown hosts that a run warns of.
const maxHostWarnings = 20

// A planner also warns of hosts that the fabric lacks. They are allowed, as they are in
// a controller, but may well be mistyped.
type planner struct {
	*schema.Planner
	warnings io.Writer
	hosts    []string
	known    map[string]bool // the nodes, and the hosts that were warned of
	warned   int
}

func (p *planner) checkHosts(name string, line int, d schema.Document) {
	for _, e := range d.Endpoints {
		if e.Host == "" || p.known[e.Host] || p.warned > maxHostWarnings {
			continue
		}
		p.known[e.Host] = true
		message := fmt.Sprintf("endpoint %q: the fabric has no host %q, so it is taken for one with only the underlay", e.Name, e.Host)
		if p.warned++; p.warned > maxHostWarnings {
			message = "the fabric lacks further hosts, which are not listed"
		} else if nearest, found := spelling.Nearest(e.Host, p.hosts); found {
			message += fmt.Sprintf(": did you mean %q?", nearest)
		}
		var out page
		out.line("warning: %s:%d: %s", name, line, message)
		_ = out.writeTo(p.warnings)
	}
}

func readFabric(name string, r io.Reader, warnings io.Writer) (*planner, error) {
	data, err := io.ReadAll(io.LimitReader(r, spec.MaxFileSize+1))
	if err != nil {
		return nil, err
	}
	docs, err := spec.ParseFabric(name, data)
	if err != nil {
		return nil, err
	}
	planner := &planner{warnings: warnings, known: map[string]bool{}}
	if planner.Planner, err = schema.NewPlanner(docs); err != nil {
		return nil, err
	}
	for _, d := range docs {
		if d.Fabric == nil {
			continue
		}
		for _, n := range d.Fabric.Nodes {
			if planner.known[n.Name] = true; n.Kind == schema.HostNode {
				planner.hosts = append(planner.hosts, n.Name)
			}
		}
	}
	// The file's own networks are there from the start, as they would be once it is applied.
	for _, d := range docs {
		if d.Fabric != nil {
			continue
		}
		planner.checkHosts(name, d.Source.Line, d)
		if _, err := planner.Place(d); err != nil {
			if _, refused := errors.AsType[*schema.Refusal](err); refused {
				return nil, schema.Problems{{File: name, Line: d.Source.Line, Message: err.Error()}}
			}
			return nil, err
		}
	}
	return planner, nil
}

func answerAll(planner *planner, name string, r io.Reader, out io.Writer) error {
	lines, encoder := bufio.NewScanner(r), json.NewEncoder(out)
	lines.Buffer(nil, spec.MaxFileSize)
	lines.Split(splitLines())
	encoder.SetEscapeHTML(false)
	number := 1
	for ; lines.Scan(); number++ {
		line := bytes.TrimSpace(bytes.TrimPrefix(lines.Bytes(), []byte("\ufeff")))
		if len(line) == 0 {
			continue
		}
		a, err := answerOne(planner, name, number, line)
		if err != nil {
			return onLine(name, number, err)
		}
		if a != nil {
			if err := encoder.Encode(a); err != nil {
				return err
			}
		}
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return onLine(name, number, fmt.Errorf("the line is longer than %d MiB: write one request a line", spec.MaxFileSize>>20))
	}
	return lines.Err()
}

// splitLines ends a line at LF, CR or CRLF. It does not wait to see what follows a CR,
// since the writer may be waiting for the answer.
func splitLines() bufio.SplitFunc {
	afterCR := false
	return func(data []byte, atEOF bool) (int, []byte, error) {
		start := 0
		if afterCR && len(data) > 0 && data[0] == '\n' {
			start = 1
		}
		if length := bytes.IndexAny(data[start:], "\r\n"); length >= 0 {
			end := start + length
			afterCR = data[end] == '\r'
			return end + 1, data[start:end], nil
		}
		if atEOF && len(data) > start {
			return len(data), data[start:], nil
		}
		return 0, nil, nil
	}
}

// onLine blames one line for all that an error says.
func onLine(name string, number int, err error) error {
	problems, ok := errors.AsType[schema.Problems](err)
	if !ok {
		problems = schema.Problems{{Message: err.Error()}}
	}
	for i := range problems {
		problems[i].File, problems[i].Line = name, number
	}
	return problems
}

// answerOne returns nil for a deletion.
func answerOne(planner *planner, name string, number int, line []byte) (*answer, error) {
	var keys map[string]json.RawMessage
	if err := json.Unmarshal(line, &keys); err != nil || keys == nil {
		cause := "the line is not a JSON object"
		if bytes.IndexByte(line, 0) >= 0 {
			return nil, errors.New("the file seems to be in UTF-16: save it as UTF-8")
		} else if errors.Is(json.NewDecoder(bytes.NewReader(line)).Decode(new(json.RawMessage)), io.ErrUnexpectedEOF) {
			return nil, errors.New(`the JSON does not end on this line: write one request a line, as "jq -c" does`)
		} else if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			cause = fmt.Sprintf("%s (%v, at byte %d)", cause, syntax, syntax.Offset)
		}
		return nil, fmt.Errorf(`%s: write a whole network document, or {"delete": "TENANT/NETWORK"}, on each line`, cause)
	}
	if value, ok := keys["delete"]; ok {
		var name string
		_ = json.Unmarshal(value, &name) // any other type leaves it empty
		tenant, network, _ := strings.Cut(name, "/")
		if tenant == "" || network == "" || len(keys) > 1 {
			return nil, errors.New(`a deletion is written {"delete": "TENANT/NETWORK"}, with no other key`)
		}
		planner.Delete(tenant, network)
		return nil, nil
	}
	if _, ok := keys["fabric"]; ok {
		return nil, errors.New("a fabric is no request: give it with --fabric")
	}
	docs, err := spec.Parse("", line)
	if err != nil {
		return nil, err
	}
	planner.checkHosts(name, number, docs[0])
	a := &answer{Network: docs[0].Tenant + "/" + docs[0].Network}
	placement, err := planner.Place(docs[0])
	if refusal, ok := errors.AsType[*schema.Refusal](err); ok {
		a.Reason = refusal.Reason
		return a, nil
	} else if err != nil {
		return nil, err
	}
	a.Accepted, a.Nodes, a.Paths, a.Endpoints = true, placement.Switches, placement.Paths, map[string]answerEndpoint{}
	for _, e := range placement.Endpoints {
		if a.Endpoints[e.Name] = (answerEndpoint{e.Host, e.Paths}); e.Chosen && a.Nodes[e.Name] == "" {
			a.Nodes[e.Name] = e.Host
		}
	}
	return a, nil
}
