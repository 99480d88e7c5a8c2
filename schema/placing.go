package schema

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/weftnet/weft/schema/internal/embed"
)

// Placing is a step of publishing, so it runs under the write lock, and what it
// reserves is committed with the version and the mappings that use it. It comes after
// the rows are written, and so takes one way for documents and for a person's SQL.
//
// Where a network is now is read from its last version. Its rows in node_map and
// path_map only show that, since people may delete them along with their parents.

// A placement is the state of one stored network in that step.
type placement struct {
	// onFabric says that it may have reservations, mappings of paths, or something to wait for.
	onFabric bool
	// remap says that the fabric has changed under it. If it is pending, that may have.
	remap   bool
	applied *plan  // set if a document is being applied to it
	unfit   string // why its rows do not suit the fabric

	last               *Network // its version before, if it was on the fabric
	reserved, reserves *reservation
	moves              []string // as a difference shows them
}

// A refusal says which row of a network does not fit.
type refusal struct {
	row
	key, reason string
}

// place gives networks their nodes and paths, and reserves those. Hops that are new
// have no label yet. A network that does not fit is frozen or, in an apply, refused.
func (w *publication) place(networks []*stored) {
	due := w.keepPlaces(networks)
	if len(due) == 0 || w.err != nil {
		return
	}
	w.readReservations(due)
	// What lets go comes first, and what is new comes last.
	rank := func(n *stored) int {
		switch {
		case !n.needsFabric():
			return 0
		case n.last == nil:
			return 3
		case n.applied == nil:
			return 2
		}
		return 1
	}
	slices.SortStableFunc(due, func(a, b *stored) int { return cmp.Compare(rank(a), rank(b)) })
	if due[len(due)-1].needsFabric() {
		w.ledger()
	}
	var again []*stored
	for _, n := range due {
		if w.fit(n) != nil {
			again = append(again, n)
		}
	}
	var problems Problems
	for _, n := range again { // a later one may have made room
		switch r := w.fit(n); {
		case r == nil:
		case n.applied != nil:
			problems.about(n.applied.doc, n.applied.sourceOf(r.row), "", "").add(r.key, "%s", r.reason)
		default:
			n.unfit = r.reason
			w.freeze(n, describe(r.row, r.reason, 1))
			w.fit(n)
		}
	}
	if w.fail(problems.Err()); w.err == nil {
		w.writeReservations(due)
	}
}

// keepPlaces leaves the networks where they are whose demand and fabric are both as
// they were, and returns the others that have to do with the fabric.
func (w *publication) keepPlaces(networks []*stored) (due []*stored) {
	var ids []int64
	for _, n := range networks {
		if n.onFabric {
			ids = append(ids, n.ID)
		}
	}
	versions := w.readVersions(ids)
	for _, n := range networks {
		if n.last = versions[n.ID]; !n.onFabric && n.unfit == "" && !n.needsFabric() {
			continue
		}
		if n.last != nil && !n.pending && !n.remap && n.Frozen == n.last.Frozen && n.needsFabric() {
			if d := newDemand(n.Network); d.follow(n.last) {
				d.stay()
				continue
			}
		}
		due = append(due, n)
	}
	return due
}

// fit places one network, or changes nothing and says why not. A frozen one always fits.
func (w *publication) fit(n *stored) *refusal {
	next := newReservation()
	if n.unfit != "" {
		next.stranded[strandedKey{0, refused}] = n.unfit
	}
	if !n.needsFabric() {
		if n.reserves = next; w.fabric != nil {
			w.fabric.charge(n.reserved, -1)
		}
		return nil
	}
	d, l := newDemand(n.Network), w.ledger()
	var same bool
	switch {
	case n.Frozen:
		same = d.follow(n.Network)
	case n.last != nil:
		same = d.follow(n.last)
	default: // its version is lost
		for i, node := range d.nodes {
			d.Nodes[i].Was = n.placed[node.id]
		}
	}
	l.charge(n.reserved, -1)
	placed, r := d.embed(l.offer(&d.Request), same)
	if r == nil {
		r = w.giveHosts(n, d, placed)
	}
	if r != nil {
		l.charge(n.reserved, 1)
		return r
	}
	n.moves = d.take(l, placed, next)
	next.count(n.Network)
	l.charge(next, 1)
	n.reserves = next
	return nil
}

// embed only mends a demand that has been met before.
func (d *demand) embed(f *embed.Fabric, met bool) (*embed.Placement, *refusal) {
	if met {
		return embed.Mend(f, &d.Request), nil
	}
	placed, err := embed.Embed(f, &d.Request)
	r, isRefusal := errors.AsType[*embed.Refusal](err)
	switch {
	case err == nil:
		return placed, nil
	case isRefusal && r.Node >= 0:
		return nil, &refusal{row{"nodes", d.nodes[r.Node].id}, r.Key, r.Reason}
	case isRefusal && r.Link >= 0:
		return nil, &refusal{row{"links", d.links[r.Link].id}, r.Key, r.Reason}
	}
	return nil, &refusal{row{"networks", d.ID}, "", err.Error()}
}

// giveHosts writes the hosts that the embedder has chosen, if their interfaces are free.
func (w *publication) giveHosts(n *stored, d *demand, placed *embed.Placement) *refusal {
	var chosen []int
	var hosts []int64
	var wanted []hostInterface
	for i, node := range d.nodes {
		if host := placed.Nodes[i].On; node.sw == nil && node.ports[0].HostID == 0 && host != 0 && !n.Frozen {
			chosen, hosts = append(chosen, i), append(hosts, host)
			for _, e := range node.ports {
				if e.Interface != "" {
					wanted = append(wanted, hostInterface{host, e.Interface})
				}
			}
		}
	}
	w.readHosts(hosts)
	users := w.usersOf(wanted)
	for _, i := range chosen {
		for _, e := range d.nodes[i].ports {
			at := hostInterface{placed.Nodes[i].On, e.Interface}
			if _, used := users[at]; at.isSet() && (used || w.isTrunk(at)) {
				return &refusal{row{"nodes", e.ID}, "interface", fmt.Sprintf(
					"endpoint %q: interface %q is already used on host %q, which was chosen for it: choose another interface, or name a host",
					e.PortName(), e.Interface, w.fabric.stop(at.hostID).Name)}
			}
			users[at] = interfaceUser{}
		}
	}
	for _, i := range chosen {
		host, ports := w.fabric.stop(placed.Nodes[i].On), d.nodes[i].ports
		for j := range ports {
			ports[j].HostID, ports[j].Host = host.ID, host.Name
			w.exec(`UPDATE ports SET host_id = ? WHERE id = ? AND host_id IS NULL`, host.ID, ports[j].PortID)
		}
		delete(n.placed, d.nodes[i].id) // as the trigger does
	}
	return nil
}

// take puts a placement into the network, notes in next what is stranded, and says what has moved.
func (d *demand) take(l *ledger, placed *embed.Placement, next *reservation) (moves []string) {
	for i, node := range d.nodes {
		at := placed.Nodes[i]
		if key := (strandedKey{0, stuck}); at.Problem != "" && next.stranded[key] == "" {
			next.stranded[key] = at.Problem
		}
		switch request := d.Nodes[i]; {
		case request.Kind == embed.Pinned:
			was := cmp.Or(node.was, &Stop{})
			if node.sw.Node = new(l.stop(at.On, *was)); at.On != was.ID {
				moves = append(moves, fmt.Sprintf("= switch %q on %s%s", request.Name, node.sw.Node.Name, formerly(was.Name)))
			}
		case request.Kind == embed.Endpoint && request.Fixed == 0 && node.ports[0].HostID != 0:
			moves = append(moves, fmt.Sprintf("= endpoint %q on %s", request.Name, node.ports[0].Host))
		}
	}
	for i, link := range d.links {
		route := placed.Links[i]
		if len(route.Nodes) == 0 {
			*link.path = nil
			continue
		}
		p := &Path{ID: link.id, Guarantee: (*link.path).Guarantee}
		l.path(p, route, link.was)
		if route.Broken {
			p.Broken = route.Problem
			next.stranded[strandedKey{link.id, broken}] = route.Problem
		} else if route.Problem != "" {
			next.stranded[strandedKey{link.id, stuck}] = route.Problem
		}
		if was := cmp.Or(link.was, &Path{}); !route.Kept && len(p.Hops)+len(was.Hops) > 0 {
			moves = append(moves, fmt.Sprintf("= %s over %s%s", link.name, p.stopNames(), formerly(was.stopNames())))
		} else if was.Broken != "" && p.Broken == "" {
			moves = append(moves, fmt.Sprintf("= %s over %s (was broken)", link.name, p.stopNames()))
		}
		*link.path = p
	}
	return moves
}

func formerly(text string) string {
	if text == "" {
		return ""
	}
	return " (was " + text + ")"
}

func (p *Path) stopNames() string {
	names := make([]string, len(p.Stops))
	for i, s := range p.Stops {
		names[i] = s.Name
	}
	return strings.Join(names, ", ")
}

// sourceOf returns where the document has what was written to a row.
func (p *plan) sourceOf(r row) Source {
	for i, s := range p.switches {
		if r == (row{"nodes", s.ID}) {
			return p.doc.Switches[i].Source
		}
	}
	for _, l := range p.links {
		if r == (row{"links", l.ID}) {
			return l.spec.Source
		}
	}
	for _, e := range p.endpoints {
		switch r {
		case row{"links", e.linkID}:
			return e.spec.Source
		case row{"nodes", e.ID}:
			return p.doc.Endpoints[slices.IndexFunc(p.doc.Endpoints, func(s EndpointSpec) bool { return s.Name == e.Name })].Source
		}
	}
	return p.doc.Source
}
