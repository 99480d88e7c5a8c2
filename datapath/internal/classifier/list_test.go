package classifier

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/sample"
)

// listLengths has lists that are scanned and lists that are indexed.
var listLengths = []int{0, 1, 6, 20, maxScanned, maxScanned + 1, 100, 600}

func frameKey(s sample.Source) flow.Key {
	var p packet.Packet
	p.Parse(s.Frame(), packet.Offload{})
	p.Key.SetUint(flow.InPort, s.Uint64N(3))
	return p.Key
}

// vary changes bits of key that were not consulted: all of them at random, or only one or two.
func vary(s sample.Source, key flow.Key, consulted *flow.Key) flow.Key {
	var flips flow.Key
	if s.OneIn(2) {
		for i := range flips {
			flips[i] = s.Uint64()
		}
	}
	flips[s.IntN(len(flips))] ^= 1 << s.IntN(64)
	flips[portWord] ^= s.Uint64N(2) << (32 + s.IntN(32))
	for i := range key {
		key[i] ^= flips[i] &^ consulted[i]
	}
	return key
}

// oddMatch returns a valid match on any fields, with any masks, that selects key.
func oddMatch(s sample.Source, key *flow.Key) flow.Match {
	var mask flow.Key
	for _, f := range flow.Fields() {
		var one flow.Key
		if s.OneIn(5) && key.Has(f, &mask) {
			one.Set(f, sample.Pick(s, f.Mask(), flow.Value{Hi: s.Uint64(), Lo: s.Uint64()}, flow.Uint(1<<s.IntN(16))))
		}
		mask = mask.Or(&one)
	}
	return flow.MatchOf(key, &mask)
}

func checkShape(t *testing.T, consulted *flow.Key) {
	t.Helper()
	for end := range portFields {
		if addr := consulted.Get(ipv6Fields[end]); addr != (flow.Value{}) && addr != ipv6Fields[end].Mask() {
			t.Fatalf("consulted part of an address: %x", addr)
		}
		if port := consulted.Uint(portFields[end]); !slices.Contains([]uint64{0, 0x8000, 0xf000, 0xff00, 0xffff}, port) {
			t.Fatalf("consulted %#x of a port", port)
		}
	}
}

// checkLookup holds a lookup, and lookups of keys that agree with it, to a scan.
func checkLookup(t *testing.T, s sample.Source, l *List, matches []flow.Match, key flow.Key) {
	t.Helper()
	refusals := sample.Pick(s, 0, 0, 1, 3, len(matches))
	var consulted flow.Key
	var want []int
	answer := -1
	for i, m := range matches {
		if m.Matches(&key) {
			if want = append(want, i); len(want) > refusals {
				answer = i
				break
			}
		}
	}
	for round, k := 0, key; round < 5; round, k = round+1, vary(s, key, &consulted) {
		var asked []int
		var bits flow.Key
		got := l.Lookup(&k, &bits, func(i int) bool {
			asked = append(asked, i)
			return len(asked) > refusals
		})
		if round == 0 {
			consulted = bits
		}
		if got != answer || !slices.Equal(asked, want) || bits != consulted {
			t.Fatalf("%x, from %x: got %d after asking about %v and consulting %x; want %d, %v and %x", k, key, got, asked, bits, answer, want, consulted)
		}
	}
	checkShape(t, &consulted)
}

func TestListAgreesWithScanAndIsSound(t *testing.T) {
	for seed := range 160 {
		s := sample.New(seed)
		matches, odd := make([]flow.Match, listLengths[seed%len(listLengths)]), sample.Pick(s, 1, 4, 1000)
		for i := range matches {
			if matches[i] = s.Match(); s.OneIn(odd) {
				matches[i] = oddMatch(s, new(frameKey(s)))
			}
			if err := matches[i].Validate(); err != nil {
				t.Fatal(err)
			}
		}
		l := NewList(matches)
		for range 60 {
			checkLookup(t, s, l, matches, frameKey(s))
		}
	}
}

var ipTypes = []uint64{flow.EthIPv4, flow.EthIPv6}

func transport(ethType, proto uint64) flow.Match {
	return flow.Match{}.Is(flow.EthType, ethType).Is(flow.IPProto, proto)
}

func randomValue(s sample.Source, f flow.Field) flow.Value {
	return flow.Value{Hi: s.Uint64() & f.Mask().Hi, Lo: s.Uint64() & f.Mask().Lo}
}

// awkward makes matches that suit an index badly, or that try parts of it which ClassBench does not.
var awkward = []struct {
	name  string
	match func(sample.Source) flow.Match
}{
	{"empty", func(sample.Source) flow.Match { return flow.Match{} }},
	{"ranges", func(s sample.Source) flow.Match {
		m := transport(flow.EthIPv4, flow.ProtoTCP)
		for _, f := range portFields {
			low := s.IntN(1 << 16)
			m = m.Range(f, uint16(low), uint16(min(low+s.IntN(1<<s.IntN(17)), 0xffff)))
		}
		return m
	}},
	{"crossed", func(s sample.Source) flow.Match {
		f := sample.Pick(s, flow.IPv4Src, flow.SrcPort, flow.DstPort)
		return transport(flow.EthIPv4, flow.ProtoTCP).Is(flow.IPv4Dst, 0x0a000001).Equal(f, randomValue(s, f))
	}},
	{"masks", func(s sample.Source) flow.Match {
		m := transport(flow.EthIPv6, flow.ProtoUDP)
		for _, f := range append(ipv6Fields[:], portFields[:]...) {
			m = m.Masked(f, randomValue(s, f), randomValue(s, f))
		}
		return m
	}},
	{"prefixes", func(s sample.Source) flow.Match {
		prefix := func() netip.Prefix { return netip.PrefixFrom(netip.AddrFrom16([16]byte(s.Bytes(16))), s.IntN(129)) }
		return flow.Match{}.IPSrc(prefix()).IPDst(prefix())
	}},
}

func draw(s sample.Source, n int, match func(sample.Source) flow.Match) []flow.Match {
	matches := make([]flow.Match, n)
	for i := range matches {
		matches[i] = match(s)
	}
	return matches
}

// keyNear returns a key that m selects, or that lies just outside one of its ranges.
func keyNear(s sample.Source, m flow.Match) flow.Key {
	key, mask, ranges := compile(m)
	key = vary(s, key, &mask)
	for _, r := range ranges {
		key.SetUint(r.Field, uint64(sample.Pick(s, r.Min-1, r.Min, r.Max, r.Max+1)))
	}
	return key
}

func TestListOfAwkwardMatches(t *testing.T) {
	for _, c := range awkward {
		t.Run(c.name, func(t *testing.T) {
			for _, n := range []int{5, 50, 2000} {
				s := sample.New(n)
				matches := draw(s, n, c.match)
				l := NewList(matches)
				for range 200 {
					checkLookup(t, s, l, matches, keyNear(s, sample.Pick(s, matches...)))
				}
				for _, x := range []*index{l.ipv4, l.ipv6} {
					if x == nil {
						continue
					}
					if cores := len(x.cores); cores > 2*maxTrees*treeCopies*n || abreast*len(x.trees) > maxTrees {
						t.Errorf("%d matches make %d cores in %d trees", n, cores, abreast*len(x.trees))
					}
				}
			}
		})
	}
}

func refuse(int) bool { return false }

func TestNewConnectionsShareAFlow(t *testing.T) {
	for seed := range 128 {
		s := sample.New(seed)
		own, other := portFields[seed/8%2], portFields[1-seed/8%2]
		family, low := s.IntN(2), s.OneIn(2)
		matches := draw(s, listLengths[seed%len(listLengths)], func(s sample.Source) flow.Match {
			port, m := 1024+s.Uint64N(60000), transport(ipTypes[family], flow.ProtoTCP)
			switch s.IntN(5) {
			case 0:
				return transport(ipTypes[family], flow.ProtoUDP).Is(own, port)
			case 1:
				return transport(ipTypes[1-family], flow.ProtoTCP).Is(own, port).Is(flow.TCPFlags, 2)
			case 2:
				return transport(ipTypes[family], []uint64{flow.ProtoICMP, flow.ProtoICMPv6}[family]).Is(flow.ICMPType, 8)
			case 3:
				if low {
					return m.Is(own, sample.Pick[uint64](s, 53, 67, 68, 546, 547))
				}
			}
			return m.Is(other, port)
		})
		var want uint64
		if slices.ContainsFunc(matches, func(m flow.Match) bool {
			key, _, _ := compile(m)
			return 0 < key.Uint(own) && key.Uint(own) < 1024
		}) {
			want = 0x8000
		}
		l := NewList(matches)
		for range 20 {
			var consulted flow.Key
			key := keyNear(s, transport(ipTypes[family], flow.ProtoTCP).Is(own, 32768+s.Uint64N(32768)))
			l.Lookup(&key, &consulted, refuse)
			allowed := flow.MaskOf(flow.EthType, flow.IPProto, other)
			if consulted.Uint(own) != want {
				t.Fatalf("seed %d: consulted %#x of %v, want %#x", seed, consulted.Uint(own), own, want)
			}
			if consulted.SetUint(own, 0); consulted.AndNot(&allowed) != (flow.Key{}) {
				t.Fatalf("seed %d: consulted %x", seed, consulted)
			}
		}
	}
}

func TestNeighbourRulesKeepFlowsInTheKernel(t *testing.T) {
	for seed := range 40 {
		s := sample.New(seed)
		l := NewList(draw(s, listLengths[seed%len(listLengths)], func(s sample.Source) flow.Match {
			m := flow.Match{}.Is(flow.Metadata, s.Uint64N(2))
			return sample.Pick(s,
				m.Is(flow.EthType, flow.EthARP).Is(flow.ARPOp, flow.ARPReply).Equal(flow.ARPSenderMAC, s.MAC().Value()),
				m.Is(flow.EthType, flow.EthIPv6).Is(flow.IPProto, flow.ProtoICMPv6).Is(flow.ICMPType, flow.NDNeighbourSolicit).
					Equal(flow.NDTarget, flow.IP(s.IP(true))).Equal(flow.NDSourceMAC, s.MAC().Value()),
				transport(sample.Pick(s, ipTypes...), flow.ProtoTCP).Is(flow.DstPort, 80))
		}))
		for range 50 {
			key, consulted := frameKey(s), flow.Key{}
			l.Lookup(&key, &consulted, refuse)
			neighbourly := key.Has(flow.ARPOp, new(flow.Key)) || key.Has(flow.NDTarget, new(flow.Key))
			if !neighbourly && slices.Max(consulted[8:]) != 0 {
				t.Fatalf("seed %d: %x consulted %x", seed, key, consulted)
			}
		}
	}
}

func TestListLookupDoesNotAllocate(t *testing.T) {
	for _, n := range listLengths {
		s := sample.New(n)
		l := NewList(draw(s, n, sample.Source.Match))
		for range 20 {
			frame := frameKey(s)
			if allocs := testing.AllocsPerRun(5, func() {
				key, consulted, asked := frame, flow.Key{}, 0
				l.Lookup(&key, &consulted, func(int) bool { asked++; return asked > 2 })
			}); allocs != 0 {
				t.Fatalf("a lookup among %d matches makes %v allocations", n, allocs)
			}
		}
	}
}

func TestCoreLayoutIsTheKeys(t *testing.T) {
	s := sample.New(1)
	var key flow.Key
	for i := range key {
		key[i] = s.Uint64()
	}
	addr := [4]uint64(key[addrWord:])
	narrow, service := project(&key)
	from, to := key.Get(flow.IPv6Src), key.Get(flow.IPv6Dst)
	if addr != [4]uint64{from.Hi, from.Lo, to.Hi, to.Lo} || narrow != key.Uint(flow.IPv4Src)<<32|key.Uint(flow.IPv4Dst) ||
		service != key.Uint(flow.SrcPort)<<40|key.Uint(flow.DstPort)<<16|key.Uint(flow.IPProto) ||
		uint64(ethTypeOf(&key)) != key.Uint(flow.EthType) {
		t.Error("flow.Key's layout has changed: change the constants in listed.go to suit")
	}
}

func BenchmarkListOfAwkwardMatches(b *testing.B) {
	for _, c := range awkward {
		b.Run(c.name+"_10k", func(b *testing.B) {
			s := sample.New(1)
			matches := draw(s, 10000, c.match)
			l, keys := NewList(matches), make([]flow.Key, 4096)
			for i := range keys {
				keys[i] = keyNear(s, sample.Pick(s, matches...))
			}
			var consulted flow.Key
			for i := 0; b.Loop(); i++ {
				l.Lookup(&keys[i%len(keys)], &consulted, nil)
			}
		})
	}
}

func BenchmarkNewList(b *testing.B) {
	for _, n := range []int{0, 5, 20, 100} {
		b.Run(fmt.Sprint(n), func(b *testing.B) { benchmarkNewList(b, draw(sample.New(1), n, sample.Source.Match)) })
	}
	for _, c := range awkward {
		b.Run(c.name+"_50k", func(b *testing.B) { benchmarkNewList(b, draw(sample.New(1), 50000, c.match)) })
	}
}
