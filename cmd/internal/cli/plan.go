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
	"slices"
	"strings"

	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/schema/spec"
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
func Plan(ctx context.Context, fabricPath, requestsPath string, in io.Reader, out io.Writer) error {
	done := make(chan error, 1)
	go func() {
		var planner *schema.Planner
		err := withFile(fabricPath, in, func(name string, r io.Reader) (err error) {
			planner, err = readFabric(name, r)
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

func readFabric(name string, r io.Reader) (*schema.Planner, error) {
	data, err := io.ReadAll(io.LimitReader(r, spec.MaxFileSize+1))
	if err != nil {
		return nil, err
	}
	docs, err := spec.Parse(name, data)
	if err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(docs, func(d schema.Document) bool { return d.Fabric != nil }) {
		return nil, fmt.Errorf(`%s has no document with "fabric": write one, or make one with "weft import"`, name)
	}
	planner, err := schema.NewPlanner(docs)
	if err != nil {
		return nil, err
	}
	// The file's own networks are there from the start, as they would be once it is applied.
	for _, d := range docs {
		if d.Fabric != nil {
			continue
		}
		if _, err := planner.Place(d); err != nil {
			if _, refused := errors.AsType[*schema.Refusal](err); refused {
				return nil, schema.Problems{{File: name, Line: d.Source.Line, Message: err.Error()}}
			}
			return nil, err
		}
	}
	return planner, nil
}

func answerAll(planner *schema.Planner, name string, r io.Reader, out io.Writer) error {
	lines, encoder := bufio.NewScanner(r), json.NewEncoder(out)
	lines.Buffer(nil, spec.MaxFileSize)
	encoder.SetEscapeHTML(false)
	number := 1
	for ; lines.Scan(); number++ {
		line := bytes.TrimSpace(bytes.TrimPrefix(lines.Bytes(), []byte("\ufeff")))
		if len(line) == 0 {
			continue
		}
		a, err := answerOne(planner, line)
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
func answerOne(planner *schema.Planner, line []byte) (*answer, error) {
	var keys map[string]json.RawMessage
	if err := json.Unmarshal(line, &keys); err != nil || keys == nil {
		cause := "the line is not a JSON object"
		if bytes.IndexByte(line, 0) >= 0 {
			return nil, errors.New("the file seems to be in UTF-16: save it as UTF-8")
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
