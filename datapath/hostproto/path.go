package hostproto

import (
	"errors"
	"fmt"
	"slices"
)

// A Leg is one hop of a path, as one of its two nodes sees it.
type Leg struct {
	Tunnel   bool
	Underlay bool // the tunnel shares Capacity with the node's others
	Label    uint32
	Port     string // the node's own trunk; empty in a tunnel, or if it is not known
	Peer     *Path_Stop
	PeerPort string
	// In bits a second: what the node can send this way in all, and the path's share.
	Capacity, Bandwidth uint64
}

// A Part is what one node does for a virtual link.
type Part struct {
	// Ends are the link's A and B, or a port's endpoint and switch.
	Ends [2]End
	// Transits are pairs of legs: what comes in on either goes out on the other.
	Transits [][2]Leg
}

// An End is one end of a virtual link, as one node sees it.
type End struct {
	Here bool // some path has this end at the node
	// Out is where what the end sends goes. If it is nil and the end is here, that is
	// straight to the other end, at no more than Bandwidth unless that is zero.
	Out       *Leg
	Bandwidth uint64
	In        []Leg // what comes in on these is for the end
}

// PartOf returns a node's part in a link's paths, which [CheckPaths] has passed.
func PartOf(paths []*Path, node int64) (part Part) {
	for _, p := range paths {
		at := slices.IndexFunc(p.Stops, func(s *Path_Stop) bool { return s.Node == node })
		if at < 0 {
			continue
		}
		back, on := p.legs(at)
		if back != nil && on != nil {
			part.Transits = append(part.Transits, [2]Leg{*back, *on})
		}
		if back == nil {
			part.Ends[0].add(on, p.Bandwidth)
		}
		if on == nil {
			part.Ends[1].add(back, p.Bandwidth)
		}
	}
	return part
}

func (e *End) add(leg *Leg, bandwidth uint64) {
	if !e.Here {
		e.Here, e.Out, e.Bandwidth = true, leg, bandwidth
	}
	if leg != nil {
		e.In = append(e.In, *leg)
	}
}

// legs returns the hops before and after a stop, or nil where the path ends.
func (p *Path) legs(at int) (back, on *Leg) {
	if at > 0 {
		h := p.Hops[at-1]
		back = &Leg{h.Tunnel, h.Underlay, h.Label, h.ToPort, p.Stops[at-1], h.FromPort, h.ToCapacity, p.Bandwidth}
	}
	if at < len(p.Hops) {
		h := p.Hops[at]
		on = &Leg{h.Tunnel, h.Underlay, h.Label, h.FromPort, p.Stops[at+1], h.ToPort, h.FromCapacity, p.Bandwidth}
	}
	return back, on
}

// CheckPaths reports why a node would refuse a link's paths.
func CheckPaths(paths []*Path) error {
	const maxVNI, maxVLAN = 1<<24 - 1, 4094
	for _, p := range paths {
		if len(p.Stops) != len(p.Hops)+1 {
			return errors.New("a path has one stop more than it has hops")
		}
		for _, h := range p.Hops {
			if h.Label == 0 || h.Label > maxVNI || !h.Tunnel && h.Label > maxVLAN {
				return fmt.Errorf("a hop cannot have the label %d", h.Label)
			}
		}
	}
	return nil
}
