package classifier

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/sample"
)

// A filter is a ClassBench rule, less the flags, which its trace generator leaves out too.
type filter struct {
	addr, mask       [2]uint32
	low, high        [2]uint16
	proto, protoMask uint8
}

var (
	ipv4Fields = [...]flow.Field{flow.IPv4Src, flow.IPv4Dst}
	ipv6Fields = [...]flow.Field{flow.IPv6Src, flow.IPv6Dst}
	portFields = [...]flow.Field{flow.SrcPort, flow.DstPort}
)

// classBench returns the paths of the sets whose names end in suffix.
func classBench(t testing.TB, suffix string) []string {
	dir := cmp.Or(os.Getenv("WEFT_TESTDATA"), "../shared/data")
	if !filepath.IsAbs(dir) {
		dir = filepath.Join("../../..", dir)
	}
	paths, _ := filepath.Glob(filepath.Join(dir, "classbench/*"+suffix))
	if len(paths) == 0 {
		t.Skipf("set WEFT_TESTDATA to the folder that holds classbench: %s has no classbench/*%s", dir, suffix)
	}
	return paths
}

// readFilters reads a set. A match can name ports only with a protocol that has them, so a filter
// with ports and any protocol becomes one for TCP and one for UDP, and others lose their ports.
func readFilters(t testing.TB, path string) (filters []filter) {
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(text)) {
		var f filter
		var prefixes [2]string
		if _, err := fmt.Sscanf(line, "@%s %s %d : %d %d : %d %v/%v", &prefixes[src], &prefixes[dst],
			&f.low[src], &f.high[src], &f.low[dst], &f.high[dst], &f.proto, &f.protoMask); err != nil {
			t.Fatalf("%s: %q: %v", path, line, err)
		}
		for end, s := range prefixes {
			p := netip.MustParsePrefix(s).Masked()
			f.addr[end], f.mask[end] = uint32(flow.IP(p.Addr()).Lo), ^(^uint32(0) >> p.Bits())
		}
		everyPort := f
		everyPort.low, everyPort.high = [2]uint16{}, [2]uint16{0xffff, 0xffff}
		switch {
		case f == everyPort || f.proto == flow.ProtoTCP || f.proto == flow.ProtoUDP:
			filters = append(filters, f)
		case f.protoMask == 0:
			f.protoMask = 0xff
			for _, f.proto = range []uint8{flow.ProtoTCP, flow.ProtoUDP} {
				filters = append(filters, f)
			}
		default:
			filters = append(filters, everyPort)
		}
	}
	return filters
}

// grow returns n distinct filters. It copies the set again and again, each time with every
// address XORed with one random number, which keeps prefix lengths, nesting, ports and
// protocols. A filter's copies stand next to it, so the catch-all filters stay last.
func grow(s sample.Source, filters []filter, n int) []filter {
	copies, seen := make([][]filter, len(filters)), map[filter]bool{}
	for flip := uint32(0); len(seen) < n; flip = s.Uint32() {
		for _, i := range s.Perm(len(filters)) {
			f := filters[i]
			for end := range f.addr {
				f.addr[end] ^= flip & f.mask[end]
			}
			if !seen[f] && len(seen) < n {
				seen[f], copies[i] = true, append(copies[i], f)
			}
		}
	}
	return slices.Concat(copies...)
}

func matchesOf(filters []filter) (matches []flow.Match) {
	for _, f := range filters {
		m := flow.Match{}.Is(flow.EthType, flow.EthIPv4).Masked(flow.IPProto, flow.Uint(uint64(f.proto)), flow.Uint(uint64(f.protoMask)))
		for end := range f.addr {
			m = m.Masked(ipv4Fields[end], flow.Uint(uint64(f.addr[end])), flow.Uint(uint64(f.mask[end])))
			m = m.Range(portFields[end], f.low[end], f.high[end])
		}
		matches = append(matches, m)
	}
	return matches
}

// A header is a packet of a trace: the words of its key that differ between packets.
type header struct{ proto, from, to, ports uint64 }

func (h *header) fill(key *flow.Key) {
	key[ethTypeWord] = flow.EthIPv4 << ethTypeShift
	key[protoWord], key[addrWord+1], key[addrWord+3], key[portWord] = h.proto, h.from, h.to, h.ports
}

// trace draws packets as ClassBench does, each a random corner of a random filter, but without bursts.
func trace(s sample.Source, filters []filter, n int) []header {
	headers := make([]header, n)
	for i := range headers {
		f, key := sample.Pick(s, filters...), flow.Key{}
		key.SetUint(flow.IPProto, uint64(f.proto|uint8(s.Uint32())&^f.protoMask))
		for end := range f.addr {
			key.SetUint(ipv4Fields[end], uint64(sample.Pick(s, f.addr[end], f.addr[end]|^f.mask[end])))
			key.SetUint(portFields[end], uint64(sample.Pick(s, f.low[end], f.high[end])))
		}
		headers[i] = header{key[protoWord], key[addrWord+1], key[addrWord+3], key[portWord]}
	}
	return headers
}

// scanFilters is a scan that knows only IPv4's five fields, and so bounds what any scan can do.
func scanFilters(filters []filter, key *flow.Key) int {
	from, to, proto := uint32(key.Uint(flow.IPv4Src)), uint32(key.Uint(flow.IPv4Dst)), protoOf(key)
	sport, dport := portOf(key, src), portOf(key, dst)
	for i := range filters {
		f := &filters[i]
		if (from&f.mask[src]^f.addr[src])|(to&f.mask[dst]^f.addr[dst]) == 0 && proto&f.protoMask == f.proto &&
			f.low[src] <= sport && sport <= f.high[src] && f.low[dst] <= dport && dport <= f.high[dst] {
			return i
		}
	}
	return -1
}

// A scanned is any match, compiled for a scan: the words that it masks, and its ranges.
type scanned struct {
	words  []condition
	ranges []flow.Term
}

func compileScan(matches []flow.Match) []scanned {
	rules, words := make([]scanned, len(matches)), make([]condition, 0, 5*len(matches))
	for i, m := range matches {
		key, mask, ranges := compile(m)
		start := len(words)
		for _, w := range []int{4, 6, 3, 5, 7, 2, 0, 1, 8, 9, 10, 11, 12, 13, 14} { // the likeliest to differ first
			if mask[w] != 0 {
				words = append(words, condition{word: w, value: key[w], mask: mask[w]})
			}
		}
		rules[i] = scanned{words[start:], ranges}
	}
	return rules
}

// scanMatches is a tight scan that, like a List, takes any match. It keeps no account of what it consults.
func scanMatches(rules []scanned, key *flow.Key) int {
next:
	for i := range rules {
		for j := range rules[i].words {
			if c := &rules[i].words[j]; key[c.word]&c.mask != c.value {
				continue next
			}
		}
		for _, r := range rules[i].ranges {
			if port := uint16(key.Uint(r.Field)); port < r.Min || port > r.Max {
				continue next
			}
		}
		return i
	}
	return -1
}

func TestListOnClassBench(t *testing.T) {
	for _, path := range classBench(t, "k") {
		t.Run(filepath.Base(path), func(t *testing.T) {
			s, set := sample.New(1), readFilters(t, path)
			for _, filters := range [][]filter{set, grow(s, set, 5*len(set))} {
				matches := matchesOf(filters)
				l, rules := NewList(matches), compileScan(matches)
				for _, h := range trace(s, filters, 1000) {
					var key, consulted flow.Key
					h.fill(&key)
					got, want := l.Lookup(&key, &consulted, nil), scanFilters(filters, &key)
					other := vary(s, key, &consulted)
					if again := scanMatches(rules, &other); got != want || again != want {
						t.Fatalf("%x: got %d, a scan finds %d, and %d for a key that agrees on %x", key, got, want, again, consulted)
					}
					checkShape(t, &consulted)
				}
			}
		})
	}
}

// perKey returns the nanoseconds that find takes for a key, which is freshly written as it is by the parser.
func perKey(headers []header, find func(*flow.Key) int) float64 {
	key, start := new(flow.Key), time.Now()
	for i := range headers {
		headers[i].fill(key)
		find(key)
	}
	return float64(time.Since(start)) / float64(len(headers))
}

// BenchmarkListOnClassBench times lookups and scans in turn, and reports the medians of the rounds.
func BenchmarkListOnClassBench(b *testing.B) {
	for _, path := range classBench(b, "k") {
		b.Run(filepath.Base(path), func(b *testing.B) {
			s, filters := sample.New(1), readFilters(b, path)
			lookups := func(filters []filter) func() float64 {
				l, keys := NewList(matchesOf(filters)), trace(s, filters, 50000)
				var consulted flow.Key
				find := func(key *flow.Key) int { return l.Lookup(key, &consulted, nil) }
				return func() float64 {
					perKey(keys, find) // the other turns have emptied the caches
					return perKey(keys, find)
				}
			}
			own, rules, keys := lookups(filters), compileScan(matchesOf(filters)), trace(s, filters, 500)
			var grown func() float64
			if strings.HasSuffix(path, "_10k") {
				grown = lookups(grow(s, filters, 50000))
			}
			rounds := map[string][]float64{}
			note := func(unit string, value float64) { rounds[unit] = append(rounds[unit], value) }
			for b.Loop() {
				ns := own()
				scan := perKey(keys, func(key *flow.Key) int { return scanMatches(rules, key) })
				note("ns/op", ns)
				note("scan-ns", scan)
				note("scan/lookup", scan/ns)
				note("ipv4-scan/lookup", perKey(keys, func(key *flow.Key) int { return scanFilters(filters, key) })/ns)
				if grown != nil {
					note("50k/10k", grown()/ns)
				}
			}
			for unit, values := range rounds {
				slices.Sort(values)
				b.ReportMetric(values[len(values)/2], unit)
			}
		})
	}
}

func BenchmarkNewListOnClassBench(b *testing.B) {
	for _, path := range classBench(b, "_10k") {
		b.Run(filepath.Base(path)+"_to_50k", func(b *testing.B) {
			benchmarkNewList(b, matchesOf(grow(sample.New(1), readFilters(b, path), 50000)))
		})
	}
}

func benchmarkNewList(b *testing.B, matches []flow.Match) {
	b.ReportAllocs()
	for b.Loop() {
		NewList(matches)
	}
	live := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	before, l := live(), NewList(matches)
	b.ReportMetric(live()-before, "kept-B")
	runtime.KeepAlive(l)
	runtime.KeepAlive(matches)
}
