// Package spec reads spec files: networks, their layers and the fabric, described in YAML or JSON.
//
// A file passes through three stages. Its bytes become clean UTF-8 (text.go).
// The text becomes syntax trees (yaml.go, json.go), whose scalars keep their
// spelling and their line. A reader then walks each tree (reader.go, keys.go, and others)
// and gives every scalar the type that its key calls for, so YAML's own guesses
// never turn the name 007 into a number or the name no into false. The reader
// goes on after a problem, and so does [schema.Validate], which runs last.
package spec

import (
	"fmt"
	"slices"

	"go.yaml.in/yaml/v4"

	"github.com/weftnet/weft/schema"
)

// MaxFileSize is the size in bytes of the largest file that Parse reads.
const MaxFileSize = 16 << 20

const (
	maxDepth        = 32        // of lists, mappings and merges
	maxValues       = 2_000_000 // keys and values, with aliases expanded
	maxScalarLength = 1024
)

// Parse returns the valid documents in a file, or [schema.Problems] with all
// that is wrong in it. The file's name is used only in messages.
func Parse(filename string, data []byte) ([]schema.Document, error) {
	return parseFile(filename, data, documentShape.example)
}

// ParseFabric is [Parse] for a file that must have a fabric among its documents.
func ParseFabric(filename string, data []byte) ([]schema.Document, error) {
	docs, err := parseFile(filename, data, `a document with "fabric"`)
	if err == nil && !slices.ContainsFunc(docs, func(d schema.Document) bool { return d.Fabric != nil }) {
		return nil, fmt.Errorf(`%s has no document with "fabric": write one, or make one with "weft import"`, filename)
	}
	return docs, err
}

// ParseMappings returns the entries for a mapping table that a file lists, in its order, or [schema.Problems].
// They are written as under "entries" in a layer, with or without that key.
func ParseMappings(filename string, data []byte) ([]schema.MappingEntry, error) {
	r := &reader{file: filename}
	var entries []schema.MappingEntry
	r.read(data, func(item entry) { entries = append(entries, r.mappings(item)...) })
	if len(entries) == 0 && len(r.problems) == 0 {
		r.report(1, "the file has no entries: it needs a list, each item %s", mappingShape.example)
	}
	if !r.stopped {
		r.problems = append(r.problems, schema.ValidateMappings(filename, entries)...)
	}
	if err := r.problems.Err(); err != nil {
		return nil, err
	}
	return entries, nil
}

func parseFile(filename string, data []byte, needed string) ([]schema.Document, error) {
	if format := topologyFormat(data); format != "" {
		return nil, schema.Problems{{File: filename, Message: fmt.Sprintf(`the file is %s, and not a spec: make a fabric of it with "weft import"`, format)}}
	}
	r := &reader{file: filename}
	r.read(data, r.document)
	if len(r.docs) == 0 && len(r.problems) == 0 {
		r.report(1, "the file is empty: it needs %s", needed)
	}
	if !r.stopped {
		r.problems = append(r.problems, schema.Validate(r.docs)...)
	}
	if err := r.problems.Err(); err != nil {
		return nil, err
	}
	return r.docs, nil
}

// read calls each for the file's documents, or the items of those that are lists, up to the first syntax error.
func (r *reader) read(data []byte, each func(entry)) {
	var trees []*yaml.Node
	text, bad := cleanText(data)
	if bad == nil {
		trees, bad = parseText(text)
	}
	for _, tree := range trees {
		for _, item := range r.items(entry{line: tree.Line, value: tree}) {
			if !isNull(item.value) {
				each(item)
			}
		}
	}
	if bad != nil {
		r.report(bad.line, "%s", bad.message)
	}
}

func parseText(text string) ([]*yaml.Node, *fault) {
	if tree := scanJSON(text); tree != nil {
		return []*yaml.Node{tree}, nil
	}
	trees, bad := parseJSON(text)
	// What is almost JSON, say with a trailing comma, is often YAML. But YAML would
	// take a // comment for part of the next key.
	if bad != nil && bad.message != jsonComment {
		if yamlTrees, yamlBad := parseYAML(text); yamlBad == nil || !meantAsJSON(text) {
			trees, bad = yamlTrees, yamlBad
		}
	}
	return trees, bad
}

// A fault is a problem after which the rest of the file cannot be read.
type fault struct {
	line    int
	message string
}

func faultf(line int, format string, args ...any) *fault {
	return &fault{line, fmt.Sprintf(format, args...)}
}

func tooDeep(line int) *fault {
	return faultf(line, "values are nested more than %d deep", maxDepth)
}
