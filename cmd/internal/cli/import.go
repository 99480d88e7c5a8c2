package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/weftnet/weft/schema/spec"
	"github.com/weftnet/weft/schema/topology"
)

// Import prints the topology in a GML or GraphML file as a fabric spec.
func Import(ctx context.Context, path string, opts topology.Options, asJSON bool, in io.Reader, out, warnings io.Writer) error {
	file, err := (&Client{in: in}).readFile(ctx, path, topology.MaxFileSize, "that is the most that is read")
	if err != nil {
		return err
	}
	fabric, notices, err := topology.Read(file.Name, file.Data, opts)
	if err != nil {
		return err
	}
	write := spec.FabricYAML
	if asJSON {
		write = spec.FabricJSON
	}
	text := write(fabric)
	if _, err := spec.Parse("its spec", text); err != nil {
		return fmt.Errorf("%s: a fabric of %d nodes and %d links could not be applied: %w", file.Name, len(fabric.Nodes), len(fabric.Links), err)
	}
	var p page
	for _, notice := range notices {
		p.line("notice: %s", notice)
	}
	_ = p.writeTo(warnings)
	_, err = out.Write(text)
	return err
}
