package demo

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/schema"
)

// reservation is what acme asks for, if every link has several times that.
const reservation = 10 * schema.Mbit

// A fabricDemo runs a topology on Weft's own switch. Every node is a host, whatever
// the file says, and every link a wire.
type fabricDemo struct {
	*demo
	name      string
	spec      *schema.FabricSpec
	from, to  string // the nodes of web and db
	redundant bool   // no one link's loss parts them
	hosts     map[string]*lab.Host
}

func (d *demo) readFabric(path string) (*fabricDemo, error) {
	spec, notices, err := readTopology(path)
	if err != nil {
		return nil, err
	}
	if len(notices) > 0 {
		d.printf("\nThe file, as \"weft import\" reads it\n      %s\n", strings.Join(notices, "\n      "))
	}
	f := &fabricDemo{demo: d, name: filepath.Base(path), spec: spec, hosts: map[string]*lab.Host{}}
	f.from, f.to, f.redundant = farthest(spec.Links)
	return f, nil
}

func (f *fabricDemo) parts() []part {
	parts := []part{
		{fmt.Sprintf("%s: %d nodes, each an agent in its own network namespace", f.name, len(f.spec.Nodes)), f.startNodes},
		{fmt.Sprintf("Two tenants with the same addresses, pinned from %s to %s", f.from, f.to), f.pinTenants},
		{"Traffic", f.showPathTraffic},
	}
	if f.redundant {
		return append(parts, part{"Maintenance", f.showDrain}, part{"A failure", f.showRepair})
	}
	return append(parts, part{"A failure, in a topology that has no second way", f.showOutage})
}

func (f *fabricDemo) startNodes(ctx context.Context) error {
	for i, h := range f.lab.Hosts {
		h.Name, h.NoUnderlay = f.spec.Nodes[i].Name, true
		f.hosts[h.Name] = h
	}
	for _, link := range f.spec.Links {
		w, err := f.lab.AddWire(f.hosts[link.Ends[0].Node], f.hosts[link.Ends[1].Node])
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		w.Bandwidth, w.Latency = link.Bandwidth, link.Latency
	}
	if err := f.lab.StartWeft(ctx, offload()); err != nil {
		return err
	}
	status, err := f.hosts[f.from].Status(ctx)
	if err != nil {
		return err
	}
	f.passed("the nodes forward %s", forwarding(status))
	if err := f.lab.Apply(ctx, f.lab.Fabric()); err != nil {
		return err
	}
	if err := f.lab.AwaitFabric(ctx); err != nil {
		return err
	}
	f.passed("all %d links are up", len(f.lab.Wires))
	return nil
}

func (f *fabricDemo) pinTenants(ctx context.Context) error {
	lines := []lab.Line{
		{Tenant: "acme", Nodes: []string{f.from, f.to}},
		{Tenant: "globex", Nodes: []string{f.from, lab.Anywhere, f.to}, App: "learning"},
	}
	if !slices.ContainsFunc(f.lab.Wires, func(w *lab.Wire) bool { return w.Bandwidth != 0 && w.Bandwidth < 4*reservation }) {
		lines[0].Bandwidth = reservation
	}
	var documents []string
	for i, t := range []*tenant{&f.acme, &f.globex} {
		web, err1 := f.hosts[f.from].AddGuest("web", 11)
		db, err2 := f.hosts[f.to].AddGuest("db", 12)
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		*t, lines[i].A, lines[i].B = tenant{name: lines[i].Tenant, web: web, db: db}, web, db
		documents = append(documents, lines[i].Spec())
	}
	if err := f.lab.Apply(ctx, documents...); err != nil {
		return err
	}
	for _, t := range f.tenants() {
		if err := f.printPaths(ctx, t); err != nil {
			return err
		}
	}
	f.passed("each link between switches has a path, with a label for each hop")
	return nil
}

// printPaths prints the paths between a tenant's switches, with each hop's label in brackets.
func (f *fabricDemo) printPaths(ctx context.Context, t tenant) error {
	paths, err := f.lab.Paths(ctx, t.name)
	for _, p := range paths {
		if !strings.Contains(p.Ends[0], ":") { // an endpoint's
			continue
		}
		f.printf("      %-6s  %s-%s  %s", t.name, p.Ends[0], p.Ends[1], p.Stops[0])
		for i, hop := range p.Hops {
			f.printf(" [%d] %s", hop.Label, p.Stops[i+1])
		}
		if p.Bandwidth > 0 {
			f.printf(", %s reserved", schema.Bandwidth(p.Bandwidth))
		}
		f.printf("\n")
	}
	return err
}

// acmePath returns the path between acme's two switches.
func (f *fabricDemo) acmePath(ctx context.Context) (api.Path, error) {
	paths, err := f.lab.Paths(ctx, f.acme.name)
	i := slices.IndexFunc(paths, func(p api.Path) bool { return len(p.Hops) > 0 })
	if i < 0 {
		return api.Path{}, errors.Join(err, errors.New("acme's link has no path"))
	}
	return paths[i], nil
}

func (f *fabricDemo) showPathTraffic(ctx context.Context) error {
	for _, t := range f.tenants() {
		for _, addr := range t.db.IPs() {
			if _, err := t.web.Ping(ctx, addr, 56); err != nil {
				return fmt.Errorf("%s: %w", t.name, err)
			}
		}
		f.passed("%s: web pings db, over IPv4 and IPv6", t.name)
	}

	path, err := f.acmePath(ctx)
	if err != nil {
		return err
	}
	var captures []*lab.Capture // each hop's far end, and then both guests at the path's
	capture := func(ns *lab.Namespace, name string) error {
		c, err := ns.Capture(name)
		if err == nil {
			captures = append(captures, c)
		}
		return err
	}
	defer func() {
		for _, c := range captures {
			c.Close()
		}
	}()
	for _, hop := range path.Hops {
		err = errors.Join(err, capture(f.hosts[hop.Ends[1].Node].Namespace, hop.Ends[1].Port))
	}
	mark := lab.Random(32)
	err = errors.Join(err, capture(f.acme.db.Namespace, lab.NIC), capture(f.globex.db.Namespace, lab.NIC),
		probe(f.acme.web, f.acme.web.IPv4, mark, f.acme.db.IPv4))
	if err != nil {
		return err
	}
	if _, err := captures[len(path.Hops)].Await(ctx, mark, probes); err != nil {
		return fmt.Errorf("acme's db: %w", err)
	}
	var labels []uint32
	for i, hop := range path.Hops {
		frames, err := captures[i].Await(ctx, mark, probes)
		if err != nil {
			return fmt.Errorf("at %s: %w", hop.Ends[1], err)
		}
		if tag := binary.BigEndian.Uint32(frames[0][12:]); tag != 0x8100<<16|hop.Label {
			return fmt.Errorf("at %s a frame has the tag %#x, and not the label %d", hop.Ends[1], tag, hop.Label)
		}
		labels = append(labels, hop.Label)
	}
	f.passed("a capture on each link shows acme's packets under the VLAN tags %v", labels)
	if err := sawNone(captures[len(path.Hops)+1], mark); err != nil {
		return fmt.Errorf("from acme to globex's db: %w", err)
	}
	f.passed("globex's db, with the same address on the same node, saw none of them")
	return nil
}
