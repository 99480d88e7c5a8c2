package pipeline

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"unique"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

// A Trunk names an interface that leads to another physical node. It compares as
// cheaply as a pointer, and the zero value is none.
type Trunk struct{ name unique.Handle[string] }

// TrunkNamed returns the trunk of that name, or none for an empty one.
func TrunkNamed(name string) Trunk {
	if name == "" {
		return Trunk{}
	}
	return Trunk{unique.Make(name)}
}

func (t Trunk) String() string {
	if t == (Trunk{}) {
		return ""
	}
	return t.name.Value()
}

// A Leg is a hop of one of the network's paths that begins or ends at this node.
type Leg struct {
	hostproto.Leg
	// Ingress is how its packets come in, and so where those for it go.
	Ingress Ingress
	Link    string // that the path is for

	// What comes in on it is for one of these.
	end     *end
	onwards *Leg
}

// known reports whether the leg's trunk, or its peer's address, has been found.
func (l *Leg) known() bool { return l.Ingress.Host.IsValid() || l.Ingress.Trunk != Trunk{} }

// An end is one end of a link that has paths.
type end struct {
	endpoint *Port // or else it is at a switch
	at       place
	other    *end

	here  bool
	out   *Leg   // nil if what it sends goes straight to the other end
	limit *meter // on that, if the link has a bandwidth

	// Of a distributed switch's end. Unless this node is the anchor in use, the
	// switch sends there.
	distributed, elsewhere bool
	anchor                 Target
}

// A Wiring is this node's part in all paths of a network. It is never changed, but
// worked out again when one of them does.
type Wiring struct {
	// Legs has each link's legs in the order of its paths.
	Legs []*Leg

	ports map[int64]*Port // those that have paths
	links map[int64]*hostproto.Link

	endpoints map[int64]*end // by port id
	ends      map[place]*end
	inlets    map[Ingress]*Leg
	anchors   map[netip.Addr]bool // other than this node
}

// unwired is shared by all networks without paths.
var unwired = new(Wiring)

// Hosts returns the anchors and the tunnels' peers, some perhaps several times.
func (w *Wiring) Hosts() []netip.Addr {
	hosts := slices.Collect(maps.Keys(w.anchors))
	for _, l := range w.Legs {
		if l.Ingress.Host.IsValid() {
			hosts = append(hosts, l.Ingress.Host)
		}
	}
	return hosts
}

// withPaths returns the ports or links that will have paths, or nil.
func withPaths[T any](held, old, added map[int64]T, paths func(T) []*hostproto.Path) (all map[int64]T) {
	all = maps.Clone(held)
	for id := range old {
		delete(all, id)
	}
	for id, v := range added {
		if len(paths(v)) > 0 {
			if all == nil {
				all = map[int64]T{}
			}
			all[id] = v
		}
	}
	return all
}

// prepareWiring works out the wiring after a change.
func (n *Network) prepareWiring(c *Change) error {
	if c.OldWiring, c.NewWiring = n.wiring, n.wiring; !c.rewires() {
		return nil
	}
	ports := withPaths(n.wiring.ports, c.OldPorts, c.NewPorts, func(p *Port) []*hostproto.Path { return p.msg.Paths })
	links := withPaths(n.wiring.links, c.oldLinks, c.newLinks, (*hostproto.Link).GetPaths)
	if c.NewWiring = unwired; len(ports)+len(links) == 0 {
		return nil
	}
	w := &Wiring{
		ports: ports, links: links,
		endpoints: map[int64]*end{}, ends: map[place]*end{}, inlets: map[Ingress]*Leg{}, anchors: map[netip.Addr]bool{},
	}
	c.NewWiring = w
	for _, id := range slices.Sorted(maps.Keys(ports)) {
		p := ports[id]
		both := [2]*end{{endpoint: p}, {at: p.place()}}
		if err := n.wire(c, fmt.Sprint("port ", id), both, p.msg.Paths, 0); err != nil {
			return fmt.Errorf("endpoint %q: %w", p.msg.Endpoint, err)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(links)) {
		l := links[id]
		both := [2]*end{{at: ends(l)[0]}, {at: ends(l)[1]}}
		if err := n.wire(c, fmt.Sprint("link ", id), both, l.Paths, l.Label); err != nil {
			return fmt.Errorf("link %d: %w", id, err)
		}
	}
	return nil
}

// wire adds one link to the new wiring.
func (n *Network) wire(c *Change, link string, both [2]*end, paths []*hostproto.Path, label uint32) error {
	if err := checkPaths(paths); err != nil {
		return err
	}
	w, part, first := c.NewWiring, hostproto.PartOf(paths, c.node), len(c.NewWiring.Legs)
	for i, e := range both {
		mine, was := part.Ends[i], n.wiring.ends[e.at]
		if e.endpoint != nil {
			w.endpoints[e.endpoint.ID], was = e, n.wiring.endpoints[e.endpoint.ID]
		} else {
			w.ends[e.at] = e
		}
		e.other, e.here = both[1-i], mine.Here
		for _, in := range mine.In {
			leg := w.addLeg(link, in)
			if leg.end = e; mine.Out != nil && e.out == nil {
				e.out = leg
			}
		}
		if e.here && e.out == nil && mine.Bandwidth > 0 {
			e.limit = newLimit(mine.Bandwidth, was)
		}
		if e.endpoint == nil && !n.willBePinned(c, e.at.sw) {
			w.anchor(e, i, paths, c.node, label)
		}
	}
	for _, pair := range part.Transits {
		back, on := w.addLeg(link, pair[0]), w.addLeg(link, pair[1])
		back.onwards, on.onwards = on, back
	}
	for _, leg := range w.Legs[first:] {
		if other := w.inlets[leg.Ingress]; other != nil && other.Link != link {
			return fmt.Errorf("%s is in use twice", describeHop(leg.Ingress))
		} else if other == nil && leg.known() {
			w.inlets[leg.Ingress] = leg
		}
	}
	return nil
}

func checkPaths(paths []*hostproto.Path) error {
	for _, p := range paths {
		for _, s := range p.Stops {
			if s.TunnelIp != "" && !addressOf(s).Is4() {
				return fmt.Errorf("the tunnel address %q on its path is not IPv4", s.TunnelIp)
			}
		}
	}
	return hostproto.CheckPaths(paths)
}

func addressOf(s *hostproto.Path_Stop) netip.Addr {
	addr, _ := netip.ParseAddr(s.TunnelIp)
	return addr
}

func (w *Wiring) addLeg(link string, l hostproto.Leg) *Leg {
	leg := &Leg{Leg: l, Link: link, Ingress: Ingress{Label: l.Label}}
	if l.Tunnel {
		leg.Ingress.Host = addressOf(l.Peer)
	} else {
		leg.Ingress.Trunk = TrunkNamed(l.Port)
	}
	w.Legs = append(w.Legs, leg)
	return leg
}

// anchor notes where the paths have a distributed switch's end, the A or B of its link.
func (w *Wiring) anchor(e *end, side int, paths []*hostproto.Path, node int64, label uint32) {
	e.distributed = true
	for i, p := range paths {
		stop := p.Stops[side*len(p.Hops)]
		if stop.Node == node {
			continue
		}
		host := addressOf(stop)
		if host.IsValid() {
			w.anchors[host] = true
		}
		if i == 0 {
			e.elsewhere, e.anchor = true, Target{Host: host, Label: label}
		}
	}
}

// newLimit returns a meter for a bandwidth. It keeps the one that the end had if it
// can, so that flows live on and no update refills it.
func newLimit(bandwidth uint64, was *end) *meter {
	rate := uint32(min(cmp.Or(bandwidth/1000, 1), math.MaxUint32))
	if was != nil && was.limit != nil && was.limit.Bands[0].Rate == rate {
		return was.limit
	}
	m := newMeter(flow.Meter{Bands: []flow.Band{{Rate: rate}}})
	m.reason = flow.DropBandwidth
	return m
}
