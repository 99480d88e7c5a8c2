package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/schema/spec"
)

// Layers prints a network's layers, their rules and their meters as a table each, or one JSON array.
func (c *Client) Layers(ctx context.Context, tenant, network string, asJSON bool) error {
	all, err := c.api.Layers(ctx, tenant, network)
	if err != nil {
		return err
	}
	c.warn(all.Warnings...)
	if asJSON {
		return printJSON(c.out, all.Items)
	}
	return printLayers(c.out, all.Items)
}

// Layer prints one layer as Layers does, or as a JSON object that has its document too.
func (c *Client) Layer(ctx context.Context, name api.LayerName, asJSON bool) error {
	whole, err := c.api.Layer(ctx, name)
	if err != nil {
		return err
	}
	c.warn(whole.Warnings...)
	if whole.Warnings = nil; asJSON {
		return printJSON(c.out, whole)
	}
	return printLayers(c.out, []api.Layer{whole.Layer})
}

func printLayers(w io.Writer, layers []api.Layer) error {
	var rules, meters, tables [][]any
	for _, l := range layers {
		for _, r := range l.Rules {
			counters := counted(r.Counters, func(c api.RuleCounters) []any { return []any{c.Packets, c.Bytes} })
			rules = append(rules, slices.Concat([]any{l.Name, r.Group, r.Direction}, counters, []any{r.Rule}))
		}
		for _, m := range l.Meters {
			counters := counted(m.Counters, func(c api.MeterCounters) []any { return []any{c.PassedBytes, c.DroppedBytes} })
			meters = append(meters, append([]any{l.Name, m.Name, rateCell(m.Rate)}, counters...))
		}
		for _, t := range l.Tables {
			tables = append(tables, []any{l.Name, t.Name, t.Entries})
		}
	}
	further := func(header string, rows [][]any) error {
		if len(rows) == 0 {
			return nil
		}
		_, err := fmt.Fprintln(w)
		return cmp.Or(err, printList(w, rows, false, header, func(row []any) []any { return row }))
	}
	return cmp.Or(
		printList(w, layers, false, "LAYER OWNER POSITION PORTS", func(l api.Layer) []any { return []any{l.Name, l.Owner, l.Position, listCell(l.Ports)} }),
		further("LAYER GROUP DIRECTION PACKETS BYTES RULE", rules),
		further("LAYER METER RATE PASSED DROPPED", meters),
		further("LAYER TABLE ENTRIES", tables))
}

// DeleteLayer deletes an owner's layer, and waits as Apply does.
func (c *Client) DeleteLayer(ctx context.Context, name api.LayerName, owner string, wait time.Duration) error {
	result, err := c.api.DeleteLayer(ctx, name, owner)
	return c.finishDelete(ctx, result, err, wait)
}

// Map changes a layer's mapping table, with the entries in a file too unless its path is empty, and waits as Apply does.
func (c *Client) Map(ctx context.Context, name api.LayerName, table string, request api.MapRequest, path string, wait time.Duration) error {
	if path != "" {
		file, err := c.readFile(ctx, path, spec.MaxFileSize, "split it into several files")
		if err != nil {
			return err
		}
		request.File = &file
	}
	request.WaitMS = min(wait, firstWait).Milliseconds()
	result, err := c.api.Map(ctx, name, table, request)
	if err != nil {
		return err
	}
	return c.finish(ctx, result, wait)
}

// Events prints the misses of a layer's mapping tables or, if it has no name, of all, as lines or as one JSON array.
func (c *Client) Events(ctx context.Context, name api.LayerName, asJSON bool) error {
	all, err := c.api.Events(ctx, name, api.EventCursor{}, 0)
	if err != nil {
		return err
	} else if asJSON {
		return printJSON(c.out, all.Events)
	}
	return printEvents(c.out, all.Events, false)
}

// FollowEvents is like Events, but goes on until ctx ends. In JSON each event is an object on a line.
func (c *Client) FollowEvents(ctx context.Context, name api.LayerName, asJSON bool) error {
	var log uint64
	err := c.api.FollowEvents(ctx, name, func(more api.LayerEvents) error {
		if log != 0 && more.Log != log {
			c.warn("the network has a new owner, whose events start here")
		}
		log = more.Log
		return printEvents(c.out, more.Events, asJSON)
	})
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func printEvents(w io.Writer, events []api.LayerEvent, asJSON bool) (err error) {
	var p page
	for _, e := range events {
		if asJSON {
			err = cmp.Or(err, printIndented(w, e, ""))
		} else {
			p.line("%s layer %s: table %s lacks %s, at endpoint %s", e.Time.Format(timeLayout), e.Layer, e.Table, e.Address, e.Endpoint)
		}
	}
	return cmp.Or(err, p.writeTo(w))
}
