package schema

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func randomPinnedNetwork(random *rand.Rand, name string) Document {
	d := Document{Tenant: "t", Network: name, Spread: random.IntN(3) > 0}
	switches := 2 + random.IntN(3)
	for i := range switches {
		d.Switches = append(d.Switches, SwitchSpec{Name: fmt.Sprint("s", i), Pinned: i != 3, Rules: random.IntN(2) * 300})
		if i > 0 {
			ends := [2]EndSpec{{Switch: fmt.Sprint("s", i)}, {Switch: fmt.Sprint("s", random.IntN(i))}}
			d.Links = append(d.Links, LinkSpec{Ends: ends, Guarantee: Guarantee{Bandwidth: Bandwidth(random.IntN(7)) * 100 * Mbit}})
		}
	}
	for i := range random.IntN(3) {
		d.Endpoints = append(d.Endpoints, EndpointSpec{Name: fmt.Sprint("e", i), Switch: fmt.Sprint("s", random.IntN(switches)),
			Host: []string{"", "", "h2"}[random.IntN(3)], Cores: random.IntN(3)})
	}
	return d
}

func TestThePlannerPlacesAsTheStoreDoes(t *testing.T) {
	f := newFixture(t)
	fabric := ring(5)
	for i := range fabric.Fabric.Nodes {
		fabric.Fabric.Nodes[i].Rules = 1000
	}
	for i, host := range []string{"h1", "h2"} {
		fabric.Fabric.Nodes = append(fabric.Fabric.Nodes, PhysNodeSpec{Name: host, Kind: HostNode, Cores: 4, Rules: 300, Bandwidth: Gbit})
		fabric.Fabric.Links = append(fabric.Fabric.Links, cable(host+":eth1", fmt.Sprintf("n%d:9", 1+2*i), Gbit))
	}
	f.build(fabric)
	f.check(f.Observe(f.ctx, Observation{Nodes: []NodeSeen{{ID: f.startHost("h1").ID, Up: true}, {ID: f.startHost("h2").ID, Up: true}}}))
	planner, err := NewPlanner([]Document{fabric})
	f.check(err)

	random, accepted, refused := rand.New(rand.NewPCG(1, 2)), 0, 0
	for step := range 60 {
		name := fmt.Sprint("v", random.IntN(6))
		if random.IntN(6) == 0 {
			planner.Delete("t", name)
			if _, err := f.DeleteNetwork(f.ctx, "t", name); !errors.Is(err, ErrNotFound) {
				f.check(err)
			}
			continue
		}
		d, what := randomPinnedNetwork(random, name), fmt.Sprint("step ", step)
		result, storeErr := f.tryAsAdmin(d)
		placement, err := planner.Place(d)
		if f.equal(what, fmt.Sprint(err), fmt.Sprint(storeErr)); err != nil || storeErr != nil {
			refused++
			continue
		}
		accepted++
		var stored, planned []string
		note := func(to *[]string, stops []string) {
			if len(stops) > 0 && stops[0] > stops[len(stops)-1] {
				slices.Reverse(stops)
			}
			if len(stops) > 0 {
				*to = append(*to, strings.Join(stops, "-"))
			}
		}
		n := f.network(result.Networks[0].ID)
		n.eachPath(func(p *Path) { note(&stored, strings.Split(p.stopNames(), ", ")) })
		for _, s := range n.Switches {
			if s.Node != nil {
				f.equal(what, placement.Switches[s.Name], s.Node.Name)
			}
		}
		for _, e := range n.Endpoints {
			stored = append(stored, e.Name+"@"+e.Host)
		}
		for _, stops := range placement.Paths {
			note(&planned, stops)
		}
		for _, e := range placement.Endpoints {
			planned = append(planned, e.Name+"@"+e.Host)
			note(&planned, e.Paths[0])
		}
		f.equal(what, slices.Sorted(slices.Values(planned)), slices.Sorted(slices.Values(stored)))
	}
	f.equal("both outcomes", accepted > 10 && refused > 3, true)
}

func TestThePlannerCountsLabels(t *testing.T) {
	planner, err := NewPlanner([]Document{{Fabric: &FabricSpec{Nodes: ring(2).Fabric.Nodes, Links: ring(2).Fabric.Links[:1]}}})
	if err != nil {
		t.Fatal(err)
	}
	full := pair("full", "n1", "n2", 0)
	full.Links = slices.Repeat(full.Links, int(MaxLinkLabel)-1)
	for range 2 { // the second time, it needs no new label
		if _, err := planner.Place(full); err != nil {
			t.Fatal(err)
		}
	}
	if _, err := planner.Place(pair("more", "n1", "n2", 0)); !strings.Contains(fmt.Sprint(err), "needs a label") {
		t.Errorf("got %v, want a refusal for labels", err)
	}
	planner.Delete("t", "full")
	if _, err := planner.Place(pair("more", "n1", "n2", 0)); err != nil {
		t.Error(err)
	}
}
