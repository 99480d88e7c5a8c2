package flow_test

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/sample"
)

func TestMatchIsCanonical(t *testing.T) {
	subnet := netip.MustParsePrefix("10.1.2.3/16")
	a := flow.Match{}.Range(flow.DstPort, 80, 90).Is(flow.IPProto, flow.ProtoTCP).IPDst(subnet)
	b := flow.Match{}.IPDst(subnet.Masked()).Is(flow.IPProto, 1).Is(flow.IPProto, flow.ProtoTCP).
		Range(flow.SrcPort, 0, 65535).Range(flow.DstPort, 80, 90).Masked(flow.EthSrc, flow.Uint(1), flow.Value{})
	const want = "eth_type=0x800 ip_proto=6 ipv4_dst=10.1.0.0/255.255.0.0 dst_port=80-90"
	if a != b || a.String() != want {
		t.Errorf("got %q and %q, want both to be %q", a, b, want)
	}
}

func TestPrefixesOfEveryLength(t *testing.T) {
	for _, c := range []struct {
		addr    string
		field   flow.Field
		ethType uint64
	}{{"0.0.0.0", flow.IPv4Src, flow.EthIPv4}, {"::", flow.IPv6Src, flow.EthIPv6}} {
		zero := netip.MustParseAddr(c.addr)
		for bits := range zero.BitLen() + 1 {
			prefix := netip.PrefixFrom(zero, bits)
			for bit := range zero.BitLen() {
				b := zero.AsSlice()
				b[bit/8] = 0x80 >> (bit % 8)
				addr, _ := netip.AddrFromSlice(b)
				var key flow.Key
				key.SetUint(flow.EthType, c.ethType)
				key.Set(c.field, flow.IP(addr))
				if got := (flow.Match{}).IPSrc(prefix).Matches(&key); got != prefix.Contains(addr) {
					t.Fatalf("%v in %v: %v", addr, prefix, got)
				}
			}
		}
	}
}

func TestMatchOnTheWire(t *testing.T) {
	s := sample.New(1)
	for range 20000 {
		want, got := s.Match(), flow.Match{}
		data, _ := want.MarshalBinary()
		if err := got.UnmarshalBinary(data); err != nil || got != want {
			t.Fatalf("%v came back as %v (%v)", want, got, err)
		}
		if len(data) == 0 {
			continue
		}
		// A damaged match is refused, or is one that the methods would have made.
		if data = s.Damage(data); got.UnmarshalBinary(data) == nil {
			var made flow.Match
			for term := range got.Terms() {
				if term.IsRange() {
					made = made.Range(term.Field, term.Min, term.Max)
				} else {
					made = made.Masked(term.Field, term.Value, term.Mask)
				}
			}
			if again, _ := made.MarshalBinary(); string(again) != string(data) {
				t.Fatalf("%x was read as %v", data, got)
			}
		}
	}
}

func TestInvalidRules(t *testing.T) {
	ip := flow.Match{}.Is(flow.EthType, flow.EthIPv4)
	do := func(m flow.Match, a flow.Action) flow.Rule { return flow.Rule{Match: m, Actions: []flow.Action{a}} }
	for want, rule := range map[string]flow.Rule{
		"dst_port needs a match on ip_proto":      {Match: ip.Is(flow.DstPort, 80)},
		"ipv6_src needs a match on eth_type IPv6": {Match: ip.Is(flow.IPv6Src, 1)},
		"icmp_type needs":                         {Match: ip.Is(flow.IPProto, flow.ProtoICMPv6).Is(flow.ICMPType, 1)},
		"ip_proto has only 8 bits":                {Match: ip.Is(flow.IPProto, 256)},
		"range 9-1 is empty":                      {Match: ip.Range(flow.DstPort, 9, 1)},
		"ip_ttl takes no range":                   {Match: ip.Range(flow.IPTTL, 1, 9)},
		"there is no field(63)":                   {Match: ip.Is(63, 1)},
		"prefix is not valid":                     {Match: ip.IPSrc(netip.Prefix{})},
		"only to a later table":                   {Table: 2, Goto: 2},
		"numbered 0 to 253":                       {Table: 254},
		"output 0: no port":                       do(ip, flow.Output(0)),
		"cannot be set":                           do(ip, flow.Set(flow.InPort, flow.Uint(1))),
		"only 6 bits":                             do(ip, flow.Set(flow.IPDSCP, flow.Uint(64))),
		"tag's type":                              do(ip, flow.PushVLAN(flow.EthIPv4)),
		"only for a packet-out":                   do(ip, flow.Output(flow.PortTable)),
		"known reason":                            do(ip, flow.Drop(0)),
		"does not know the action":                do(ip, flow.Action{}),
	} {
		if err := rule.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want %q", rule, err, want)
		}
	}
}
