package pipeline

import (
	"cmp"
	"hash/fnv"
	"math"
	"net/netip"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/conntrack"
)

// This file compiles what rules choose from, and chooses.

// An effect is known by its hash, which is the same on every host and after every change.
type effect struct {
	flow.Effect
	hash   uint64
	weight uint32
}

func newEffect(e flow.Effect, weight uint32) *effect {
	h := fnv.New64a()
	_, _ = h.Write([]byte(e.String()))
	if e.Encap != nil {
		_, _ = h.Write(append(e.Encap.SrcMAC[:], e.Encap.DstMAC[:]...))
	}
	return &effect{e, h.Sum64(), weight}
}

type layerRule struct {
	flow.LayerRule
	counter  *Counter
	*choices // nil unless it binds
}

type choices struct {
	hash     uint64    // of the rule's own effect
	picks    []*effect // that have a weight
	byChoice map[conntrack.Choice]*effect
}

func (r *layerRule) compile() {
	if r.Drops() || len(r.Actions) == 0 && r.Encap == nil && r.Pick == nil && r.Lookup == "" && r.SourcePorts == nil && r.Decap == nil && !r.Hairpin {
		return
	}
	r.choices = &choices{hash: newEffect(r.Effect, 0).hash}
	if len(r.Pick) > 0 {
		r.byChoice = make(map[conntrack.Choice]*effect, len(r.Pick))
	}
	for _, c := range r.Pick {
		e := newEffect(c.Effect, c.Weight)
		if r.byChoice[r.choice(e)] = e; c.Weight > 0 {
			r.picks = append(r.picks, e)
		}
	}
}

// binds reports whether the rule's connections, if it has any, must remember a choice.
func (r *layerRule) binds() bool { return r.choices != nil }

func (r *layerRule) choice(chosen *effect) conntrack.Choice {
	hash, bits := r.hash, conntrack.Choice(0)
	if chosen != nil {
		hash = mix(hash, chosen.hash)
	}
	if r.SourcePorts != nil {
		bits |= conntrack.OwnPort
	}
	if r.Hairpin {
		bits |= conntrack.Hairpin
	}
	return conntrack.NewChoice(mix(hash, 0), bits)
}

// encap takes nil for either.
func (r *layerRule) encap(chosen *effect) *flow.Tunnel {
	switch {
	case r == nil:
		return nil
	case chosen == nil:
		return r.Encap
	}
	return cmp.Or(chosen.Encap, r.Encap)
}

var (
	portsMask = flow.MaskOf(flow.SrcPort, flow.DstPort)
	picked    = flow.MaskOf(flow.IPProto, flow.IPFrag, flow.IPv6Src, flow.IPv6Dst, flow.SrcPort, flow.DstPort)
)

// pick is weighted rendezvous hashing: each choice draws a lot for the packet, and the least wins.
// So the others' lots stay as they are when one comes or goes.
func (r *layerRule) pick(key *flow.Key) (best *effect) {
	src, dst := key.Get(flow.IPv6Src), key.Get(flow.IPv6Dst)
	hash, least := key.Uint(flow.IPProto)<<32|key.Uint(flow.SrcPort)<<16|key.Uint(flow.DstPort), uint64(math.MaxUint64)
	for _, word := range [...]uint64{src.Hi, src.Lo, dst.Hi, dst.Lo} {
		hash = mix(hash, word)
	}
	for _, e := range r.picks {
		if drawn := lot(mix(hash, e.hash), e.weight); drawn < least {
			best, least = e, drawn
		}
	}
	return best
}

// lot is in proportion to -ln(1-x) / weight, for the x between 0 and 1 that a hash stands for. The
// kernel program draws the same, so it is in integers: four terms of atanh(x / (2-x)).
func lot(hash uint64, weight uint32) uint64 {
	const one = 1 << 31
	x := hash >> 32
	z := x << 31 / (4*one - x)
	square := z * z >> 31
	sum := z * (one + square*(one/3+square*(one/5+square/7)>>31)>>31) >> 31
	return sum << 24 / uint64(weight)
}

// mix takes no seed, since hosts must agree.
func mix(hash, word uint64) uint64 {
	const odd = 0x9e3779b97f4a7c15
	hash = (hash*odd ^ word) * odd
	hash = (hash ^ hash>>32) * odd
	return hash ^ hash>>29
}

type mappingTable struct {
	msg     *hostproto.MappingTable
	entries map[address]*effect
	vnis    map[uint32]bool // of their tunnels
}

func newMappingTable(msg *hostproto.MappingTable, old *mappingTable) (*mappingTable, error) {
	if old != nil && proto.Equal(old.msg, msg) {
		return old, nil
	}
	entries, err := msg.Decode()
	t := &mappingTable{msg, make(map[address]*effect, len(entries)), map[uint32]bool{}}
	for _, e := range entries {
		if t.entries[address{e.Address.Is6(), flow.IP(e.Address)}] = newEffect(e.Effect, 0); e.Encap != nil {
			t.vnis[e.Encap.VNI] = true
		}
	}
	return t, err
}

func (a address) addr() netip.Addr {
	var b [16]byte
	for i := range 8 {
		b[7-i], b[15-i] = byte(a.Hi>>(8*i)), byte(a.Lo>>(8*i))
	}
	if a.ipv6 {
		return netip.AddrFrom16(b)
	}
	return netip.AddrFrom4([4]byte(b[12:]))
}
