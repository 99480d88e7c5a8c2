package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/weftnet/weft/mapper/api"
)

const timeLayout = "2006-01-02T15:04:05.000Z07:00"

// Logs prints an app's log and, to follow it, goes on until ctx ends.
func (c *Client) Logs(ctx context.Context, tenant, network string, follow bool) error {
	if !follow {
		lines, err := c.api.Logs(ctx, tenant, network, 0, 0)
		if err != nil {
			return err
		}
		return printLog(c.out, lines)
	}
	var last api.LogLine
	err := c.api.FollowLogs(ctx, tenant, network, func(lines []api.LogLine) error {
		switch first := lines[0]; {
		case last.Seq == 0:
		case first.Log != last.Log:
			c.warn("the network has a new owner, whose log starts here")
		case first.Seq > last.Seq+1:
			c.warn(fmt.Sprintf("%d lines were overwritten before they could be read", first.Seq-last.Seq-1))
		}
		last = lines[len(lines)-1]
		return printLog(c.out, lines)
	})
	if ctx.Err() != nil {
		return nil
	}
	return err
}

// printLog indents the further lines of an entry, so that none can pose as another entry.
func printLog(w io.Writer, lines []api.LogLine) error {
	var p page
	for _, entry := range lines {
		prefix := entry.Time.Format(timeLayout)
		for line := range strings.SplitSeq(strings.TrimRight(entry.Text, "\n"), "\n") {
			p.line("%s %s", prefix, strings.ReplaceAll(line, "\t", "    "))
			prefix = "   "
		}
	}
	return p.writeTo(w)
}

// Rules prints a table each of rules, groups and meters, or one JSON array.
func (c *Client) Rules(ctx context.Context, tenant, network, switchName string, asJSON bool) error {
	rules, err := c.api.Rules(ctx, tenant, network, switchName)
	if err != nil {
		return err
	}
	c.warn(rules.Warnings...)
	if asJSON {
		return printJSON(c.out, append([]api.Entry{}, rules.Entries...))
	}
	return printRules(c.out, rules.Entries)
}

func printRules(w io.Writer, entries []api.Entry) error {
	rows := map[string][][]any{}
	for _, e := range entries {
		if e.Kind == api.KindRule {
			rows[e.Kind] = append(rows[e.Kind], []any{e.Switch, e.Table, e.Priority, e.Packets, e.Bytes, e.Origin, formatRule(e)})
			continue
		}
		rows[e.Kind] = append(rows[e.Kind], []any{e.Switch, e.ID, e.Type, "", e.Packets, e.Bytes, ""})
		for i, part := range e.Parts {
			rows[e.Kind] = append(rows[e.Kind], []any{e.Switch, e.ID, e.Type, i, part.Packets, part.Bytes, part.Does})
		}
	}
	for _, table := range []struct{ kind, header string }{
		{api.KindRule, "SWITCH TABLE PRIORITY PACKETS BYTES ORIGIN RULE"},
		{api.KindGroup, "SWITCH GROUP TYPE BUCKET PACKETS BYTES ACTIONS"},
		{api.KindMeter, "SWITCH METER UNIT BAND PACKETS BYTES ACTION"},
	} {
		if table.kind != api.KindRule {
			if len(rows[table.kind]) == 0 {
				continue
			}
			_, _ = fmt.Fprintln(w) // the table meets the same error
		}
		if err := printList(w, rows[table.kind], false, table.header, func(row []any) []any { return row }); err != nil {
			return err
		}
	}
	return nil
}

func formatRule(e api.Entry) string {
	var notes []string
	if e.IdleTimeoutMS != 0 {
		notes = append(notes, fmt.Sprint("idle timeout ", time.Duration(e.IdleTimeoutMS)*time.Millisecond))
	}
	if e.HardTimeoutMS != 0 {
		notes = append(notes, fmt.Sprint("hard timeout ", time.Duration(e.HardTimeoutMS)*time.Millisecond))
	}
	if e.Cookie != 0 {
		notes = append(notes, fmt.Sprintf("cookie %#x", e.Cookie))
	}
	if len(notes) == 0 {
		return e.Match + " -> " + e.Actions
	}
	return fmt.Sprintf("%s -> %s (%s)", e.Match, e.Actions, strings.Join(notes, ", "))
}

// Flows prints the flows that hosts have cached as a table, or as JSON.
func (c *Client) Flows(ctx context.Context, tenant, network, host string, asJSON bool) error {
	flows, err := c.api.Flows(ctx, tenant, network, host)
	if err != nil {
		return err
	}
	c.warn(flows.Warnings...)
	return printList(c.out, flows.Flows, asJSON, "HOST FROM DATAPATH PACKETS BYTES FLOW", func(f api.Flow) []any {
		return []any{f.Host, f.From, f.Datapath, f.Packets, f.Bytes, f.Match + " -> " + f.Verdict}
	})
}

// Trace prints the way of a packet. It fails if a host on the way did not answer.
func (c *Client) Trace(ctx context.Context, tenant, network string, request api.TraceRequest, asJSON bool) error {
	trace, err := c.api.Trace(ctx, tenant, network, request)
	if err != nil {
		return err
	}
	if trace.Warning != "" {
		c.warn(trace.Warning)
	}
	if asJSON {
		err = printJSON(c.out, trace)
	} else {
		err = printTrace(c.out, trace)
	}
	for _, hop := range trace.Hops {
		if err == nil && hop.Error != "" {
			err = errors.New("the trace is incomplete: " + hop.Error)
		}
	}
	return err
}

// maxIndent keeps a long way through many switches on the screen.
const maxIndent = 16

func printTrace(w io.Writer, trace api.Trace) error {
	var p page
	p.line("packet: %s", trace.Packet)
	for _, hop := range trace.Hops {
		p.line("")
		kind := "host"
		if hop.OpenFlow {
			kind = "OpenFlow switch"
		}
		p.line("%s %s, from %s", kind, hop.Host, hop.From)
		for _, step := range hop.Steps {
			printStep(&p, step, trace.App)
		}
		for _, exit := range hop.Exits {
			p.line("  => %s", formatExit(exit, trace.App))
		}
		if hop.Drop != "" {
			p.line("  => dropped: %s", hop.Drop)
		}
		if hop.Error != "" {
			p.line("  => unknown: %s", hop.Error)
		}
	}
	p.line("")
	p.line("verdict: %s", trace.Verdict)
	return p.writeTo(w)
}

func printStep(p *page, step api.Step, app string) {
	indent := strings.Repeat("  ", 1+max(0, min(step.Depth, maxIndent)))
	owner := step.Owner
	if owner == "app" {
		owner += " " + app
	}
	if step.Origin != "" {
		owner += ": " + step.Origin
	}
	switch {
	case owner != "":
		p.line("%s%s  [%s]", indent, step.Place, owner)
		p.line("%s  %s", indent, step.Event)
	case step.Place != "":
		p.line("%s%s: %s", indent, step.Place, step.Event)
	default:
		p.line("%s%s", indent, step.Event)
	}
}

func formatExit(e api.Exit, app string) string {
	text := e.Kind + " " + e.To
	switch e.Kind {
	case api.ExitTunnel:
		text = fmt.Sprintf("tunnel to host %s, label %d", e.To, e.Label)
	case api.ExitLink:
		text = fmt.Sprintf("link to %s, label %d", e.To, e.Label)
	case api.ExitApp:
		text = "packet-in to app " + app
	case api.ExitAnswer:
		text = "answer to endpoint " + e.To
	}
	if e.Changes != "" {
		text += ", with " + e.Changes
	}
	if e.Problem != "" {
		text += " (" + e.Problem + ")"
	}
	return text
}
