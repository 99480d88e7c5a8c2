package classifier

import "github.com/weftnet/weft/datapath/flow"

// profiles say which bits settle the cores of a family's matches, up to any position in the list.
// Each number in them is the position of the first match that needs some bits, or none.
type profiles struct {
	proto   int32
	byProto [256]uint8 // an index into all
	all     [5]profile // for any other protocol, then for TCP, UDP, SCTP and ICMP
}

// A profile covers the matches that can select packets of one protocol.
type profile struct {
	addr  [2]int32
	ports [2]*portProfile
}

// A portProfile has, for each prefix that may be consulted, the first match whose range splits it.
// The prefixes of length n start at portProfileStart[n].
type portProfile [1 + 2 + 16 + 256]int32

var portProfileStart = [...]int{0: 0, 1: 1, 4: 3, 8: 19}

// unsplit is shared by all profiles that have no condition on a port.
var unsplit = func() (p portProfile) {
	for i := range p {
		p[i] = none
	}
	return p
}()

func newProfiles(icmp uint8) profiles {
	ps := profiles{proto: none}
	for i, proto := range [...]uint8{flow.ProtoTCP, flow.ProtoUDP, flow.ProtoSCTP, icmp} {
		ps.byProto[proto] = uint8(1 + i)
	}
	for i := range ps.all {
		ps.all[i] = profile{[2]int32{none, none}, [2]*portProfile{&unsplit, &unsplit}}
	}
	return ps
}

func (ps *profiles) add(m *listed, at int32) {
	if m.protoMask != 0 {
		ps.proto = min(ps.proto, at)
		ps.all[ps.byProto[m.proto]].add(m, at)
		return
	}
	for i := range ps.all {
		ps.all[i].add(m, at)
	}
}

func (p *profile) add(m *listed, at int32) {
	for end, r := range m.ports {
		if m.hasAddr(end) {
			p.addr[end] = min(p.addr[end], at)
		}
		if r.span == 0xffff {
			continue
		}
		if p.ports[end] == &unsplit {
			p.ports[end] = new(unsplit)
		}
		for _, length := range portPrefixes {
			for _, edge := range [...]uint16{r.low, r.high()} {
				if r.splits(edge, portPrefix(length)) {
					first := &p.ports[end][portProfileStart[length]+int(edge>>(16-length))]
					*first = min(*first, at)
				}
			}
		}
	}
}

// reached returns all ones if first is at or before last, and else zero. A branch on that
// would often be mispredicted.
func reached(first, last int32) uint64 { return uint64((int64(first) - int64(last) - 1) >> 63) }

// consult adds the bits of key that settle the cores up to position last, which is before none.
func (ps *profiles) consult(key, consulted *flow.Key, last int32) {
	p := &ps.all[ps.byProto[protoOf(key)]]
	consulted[ethTypeWord] |= 0xffff << ethTypeShift
	consulted[protoWord] |= reached(ps.proto, last) & (0xff << protoShift)
	from, to := reached(p.addr[src], last), reached(p.addr[dst], last)
	consulted[addrWord] |= from
	consulted[addrWord+1] |= from
	consulted[addrWord+2] |= to
	consulted[addrWord+3] |= to
	consulted[portWord] |= p.ports[src].settledBy(portOf(key, src), last)<<portShift(src) |
		p.ports[dst].settledBy(portOf(key, dst), last)<<portShift(dst)
}

// settledBy returns the shortest prefix of port that no range up to position last splits.
func (p *portProfile) settledBy(port uint16, last int32) uint64 {
	return reached(p[0], last)&0x8000 | reached(p[1+port>>15], last)&0xf000 |
		reached(p[3+port>>12], last)&0xff00 | reached(p[19+port>>8], last)&0xffff
}
