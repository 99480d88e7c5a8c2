package flow

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// MaxChoices is the most that one rule can pick from.
const MaxChoices = 4096

// A LayerRule is one rule of a group. It does its parts in the order in which they stand here.
type LayerRule struct {
	Match Match
	// SrcSet and DstSet, unless they are empty, name address sets of the network that must
	// have an IP packet's source and destination. A set that is missing drops the packet.
	SrcSet, DstSet string

	// Meter, unless it is empty, names one of the port's. One that is missing drops the packet.
	Meter string
	// Mirror, unless it is zero, is the id of an endpoint's port that gets a copy. Both ports
	// must be on distributed switches. The copy passes no switch, but it does pass that port's layers.
	Mirror int64
	// The effect's actions may also drop, or in an outbound rule answer.
	Effect
	// Reject answers a packet that the actions drop with a TCP reset or an ICMP error.
	Reject bool
	// Pick has the effects of which a packet gets one, by a hash of its addresses and ports. Every host picks
	// alike, and a choice that comes or goes moves only its own share. Without any weight, a new packet is dropped.
	Pick []Choice
	// Lookup, unless it is empty, names the network's mapping table that has the effect for the
	// packet's destination address, or with BySource its source. A miss drops it, and is reported.
	Lookup   string
	BySource bool
	// SourcePorts has a stateful rule give each connection a source port, or a ping an id, that no other
	// has towards the same destination. The host reports it when they grow scarce. It may be empty, but not nil.
	SourcePorts []PortRange
	// MSS, unless it is zero, is the most that a TCP SYN may announce.
	MSS uint16
	// Decap has an inbound rule match only VXLAN, and take the frame out.
	Decap *Decap
	// Hairpin swaps an IP packet's MACs, and sends it back through the layers that it has passed.
	// Towards the network, that lowers its time to live.
	Hairpin bool

	// Stateful has the rule open a connection, whose replies get the reverse of its effects: addresses and
	// ports are put back, also in ICMP errors, and a reply takes the tunnel or the hairpin back. A connection
	// keeps its effect for as long as the rule that matches its opening side offers it, if only with no weight.
	// Only addresses and ports that are set whole are put back. In a stateful layer, all rules are stateful.
	Stateful bool
	// Final spares the later groups.
	Final bool
	// Log reports each packet that meets the rule. Unless the rule drops, that is only those
	// that would open a connection, or belong to none.
	Log bool

	// Cookie names the counter that the rule adds to, within its group and direction.
	Cookie uint64
	// Origin says, for people, why the rule exists.
	Origin string
}

// An Effect rewrites a packet. An address that it sets changes in the packet that an ICMP error quotes too.
type Effect struct {
	Actions []Action
	// Encap, if set, puts an outbound frame into a tunnel, after all else that the rule does but a hairpin.
	Encap *Tunnel
}

// A Choice is an effect that a rule may pick.
type Choice struct {
	Weight uint32
	Effect
}

// A Tunnel is the headers of VXLAN within a tenant's network. A MAC that is zero is the inner frame's.
type Tunnel struct {
	SrcMAC, DstMAC MAC
	Src, Dst       netip.Addr
	VNI            uint32
}

// A Decap says which VXLAN packets a rule takes.
type Decap struct {
	VNI    uint32
	AnyVNI bool
}

// MaxVNI is VXLAN's largest network id.
const MaxVNI = 1<<24 - 1

// A PortRange includes both its ends.
type PortRange struct{ First, Last uint16 }

// A Mapping is one entry of a mapping table.
type Mapping struct {
	Address netip.Addr
	Effect
}

// Validate reports why a host would refuse the entry.
func (m *Mapping) Validate() error {
	if !m.Address.IsValid() {
		return errors.New("an entry needs an address")
	}
	if err := m.validate(); err != nil {
		return fmt.Errorf("entry %v: %w", m.Address, err)
	}
	return nil
}

// Drops reports whether the rule drops its packets.
func (r *LayerRule) Drops() bool { return r.has(ActionDrop) }

func (e *Effect) has(kind ActionKind) bool {
	return slices.ContainsFunc(e.Actions, func(a Action) bool { return a.Kind == kind })
}

func (e *Effect) validate() error {
	if slices.ContainsFunc(e.Actions, sends) || e.has(ActionDrop) {
		return errors.New("it can only rewrite")
	}
	return errors.Join(validateActions(e.Actions, false), e.Encap.validate())
}

func (t *Tunnel) validate() error {
	switch {
	case t == nil:
	case !t.Src.IsValid() || !t.Dst.IsValid() || t.Src.Is4() != t.Dst.Is4():
		return errors.New("a tunnel needs two addresses of one family")
	case t.VNI > MaxVNI:
		return errors.New("a VNI has 24 bits")
	}
	return nil
}

func (r *LayerRule) validate(inbound bool) error {
	encaps := r.Encap != nil
	for i := range r.Pick {
		if err := r.Pick[i].validate(); err != nil {
			return fmt.Errorf("choice %d: %w", i+1, err)
		}
		encaps = encaps || r.Pick[i].Encap != nil
	}
	chooses := r.Pick != nil || r.Lookup != ""
	switch {
	case r.has(ActionOutput) || r.has(ActionGroup) || inbound && r.has(ActionAnswer):
		return errors.New("a layer has no outputs, and answers only its guest")
	case r.Reject && (len(r.Actions) != 1 || !r.Drops()):
		return errors.New("a rule that rejects must drop, and do nothing else")
	case len(r.Pick) > MaxChoices:
		return fmt.Errorf("a rule can pick from %d choices, not %d", MaxChoices, len(r.Pick))
	case r.Pick != nil && r.Lookup != "":
		return errors.New("a rule cannot both pick and look up")
	case inbound && encaps, !inbound && r.Decap != nil:
		return errors.New("a tunnel is entered on the way out, and left on the way in")
	case r.Decap != nil && (len(r.Actions) > 0 || chooses || r.MSS != 0 || r.Hairpin || r.Decap.VNI > MaxVNI):
		return errors.New("a rule that decapsulates needs a VNI of 24 bits, and cannot rewrite too: leave that to another layer")
	case r.SourcePorts != nil && (!r.Stateful || encaps || r.Decap != nil || r.Hairpin || r.Lookup != ""):
		return errors.New("a rule that gives source ports must be stateful, and have no tunnel, hairpin or lookup")
	case slices.ContainsFunc(r.SourcePorts, func(p PortRange) bool { return p.First == 0 || p.First > p.Last }):
		return errors.New("a range of source ports must rise, from 1 at least")
	}
	return errors.Join(r.Match.Validate(), validateActions(r.Actions, false), r.Encap.validate())
}

func (t *Tunnel) String() string { return fmt.Sprintf("encap vni %d %v > %v", t.VNI, t.Src, t.Dst) }

func (e *Effect) words() (words []string) {
	if len(e.Actions) > 0 {
		words = append(words, Rule{Actions: e.Actions}.Instructions())
	}
	if e.Encap != nil {
		words = append(words, e.Encap.String())
	}
	return words
}

func (e *Effect) String() string { return strings.Join(e.words(), ", ") }

func (r *LayerRule) String() string {
	text := r.Match.String()
	if r.SrcSet != "" {
		text += " src in " + r.SrcSet
	}
	if r.DstSet != "" {
		text += " dst in " + r.DstSet
	}
	var does []string
	add := func(is bool, words ...any) {
		if is {
			does = append(does, fmt.Sprint(words...))
		}
	}
	add(r.Meter != "", "meter ", r.Meter)
	add(r.Mirror != 0, "mirror")
	if add(r.Reject, "reject"); !r.Reject {
		does = append(does, r.words()...)
	}
	add(r.Pick != nil, "pick from ", len(r.Pick))
	add(r.Lookup != "", "look up ", r.Lookup)
	add(r.SourcePorts != nil, "give a source port")
	add(r.MSS != 0, "mss ", r.MSS)
	add(r.Decap != nil && r.Decap.AnyVNI, "decap")
	if r.Decap != nil {
		add(!r.Decap.AnyVNI, "decap vni ", r.Decap.VNI)
	}
	add(r.Hairpin, "hairpin")
	add(len(does) == 0, "allow")
	add(r.Stateful, "stateful")
	return text + " -> " + strings.Join(does, ", ")
}
