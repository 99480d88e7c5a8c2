// Package health probes a host's guests for their load balancers.
//
// Probes are made here as whole frames, and go straight to the guest's interface, so they work
// whatever its layers and its network's app do. The rules of Group bring the replies back.
//
// A probe's source is usually the balancer's own address, to which the guest may also talk as a
// client. So probes come from a few low ports that no client is given, and only replies to those
// are taken. Rules cannot tell one ICMP message from another of its kind: while a guest has a UDP
// check, all its echo replies and port-unreachables from the target to the source end here.
package health

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

// The probes' source ports. They have no assigned service, and are below those of NFS's clients.
const firstPort, portCount = 288, 16

const minInterval, maxInterval = 10 * time.Millisecond, 24 * time.Hour

// A spec is a valid hostproto.Check, without the controller's opinion.
type spec struct {
	name           string
	mac            flow.MAC
	source, target netip.Addr
	protocol       uint8
	port           uint16
	interval       time.Duration
	rise, fall     uint32
}

// Validate reports why a host would refuse the check.
func Validate(c *hostproto.Check) error {
	if _, err := specOf(c); err != nil {
		return fmt.Errorf("check %q: %w", c.GetName(), err)
	}
	return nil
}

func specOf(c *hostproto.Check) (s spec, err error) {
	source, _ := netip.AddrFromSlice(c.GetSource())
	target, _ := netip.AddrFromSlice(c.GetTarget())
	mac, interval := c.GetSourceMac(), time.Duration(c.GetInterval())
	switch {
	case c.GetName() == "":
		return s, errors.New("it needs a name")
	case len(mac) != len(s.mac) || mac[0]&1 != 0 || flow.MAC(mac) == flow.MAC{}:
		return s, errors.New("its source needs a unicast MAC")
	case !unicast(source) || !unicast(target) || source.Is4() != target.Is4():
		return s, errors.New("its source and target must be unicast addresses of one family")
	case c.Protocol != flow.ProtoTCP && c.Protocol != flow.ProtoUDP:
		return s, fmt.Errorf("its protocol must be TCP or UDP, not %d", c.Protocol)
	case c.Port == 0 || c.Port > 0xffff:
		return s, fmt.Errorf("its port must be from 1 to 65535, not %d", c.Port)
	case interval < minInterval || interval > maxInterval:
		return s, fmt.Errorf("its interval must be from %v to %v, not %v", minInterval, maxInterval, interval)
	case c.Rise == 0 || c.Fall == 0:
		return s, errors.New("its rise and fall must be at least 1")
	}
	return spec{c.Name, flow.MAC(mac), source, target, uint8(c.Protocol), uint16(c.Port), interval, c.Rise, c.Fall}, nil
}

func unicast(a netip.Addr) bool {
	return a.IsValid() && !a.IsUnspecified() && !a.IsMulticast() && !a.Is4In6()
}

// icmp has the numbers that differ between ICMP (RFC 792) and ICMPv6 (RFC 4443).
type icmp struct{ protocol, echoReply, unreachable, portCode uint8 }

func (s *spec) icmp() icmp {
	if s.source.Is4() {
		return icmp{flow.ProtoICMP, 0, 3, 3}
	}
	return icmp{flow.ProtoICMPv6, 129, 1, 4}
}

// Group returns the outbound rules for the layer next to the guest. They answer its questions about
// the checks' sources, and output the replies to probes to flow.PortController, which there means
// Checker.Receive. Checks that are not valid are left out.
func Group(checks []*hostproto.Check) flow.RuleGroup {
	group, seen := flow.RuleGroup{Name: "health"}, map[flow.Match]bool{}
	for _, c := range checks {
		s, err := specOf(c)
		if err != nil {
			continue
		}
		add := func(m flow.Match, a flow.Action) {
			if !seen[m] {
				seen[m] = true
				group.Out = append(group.Out, flow.LayerRule{
					Match: m, Effect: flow.Effect{Actions: []flow.Action{a}}, Final: true, Origin: "health check " + s.name,
				})
			}
		}
		add(s.question(), flow.Answer(s.mac))
		for _, m := range s.replies() {
			add(m, flow.Output(flow.PortController))
		}
	}
	return group
}

// question matches an ARP request or a neighbour solicitation for the source.
func (s *spec) question() (m flow.Match) {
	if s.source.Is4() {
		return m.Is(flow.EthType, flow.EthARP).Is(flow.ARPOp, flow.ARPRequest).Equal(flow.ARPTargetIP, flow.IP(s.source))
	}
	return m.Is(flow.EthType, flow.EthIPv6).Is(flow.IPProto, flow.ProtoICMPv6).
		Is(flow.ICMPType, flow.NDNeighbourSolicit).Equal(flow.NDTarget, flow.IP(s.source))
}

func (s *spec) replies() []flow.Match {
	bits := s.source.BitLen()
	back := flow.Match{}.IPSrc(netip.PrefixFrom(s.target, bits)).IPDst(netip.PrefixFrom(s.source, bits))
	own := back.Is(flow.IPProto, uint64(s.protocol)).Is(flow.SrcPort, uint64(s.port)).Range(flow.DstPort, firstPort, firstPort+portCount-1)
	if s.protocol == flow.ProtoTCP {
		return []flow.Match{own}
	}
	// A later fragment has no type, which reads as that of IPv4's echo reply.
	n := s.icmp()
	back = back.Is(flow.IPProto, uint64(n.protocol)).Is(flow.IPFrag, 0)
	return []flow.Match{
		own,
		back.Is(flow.ICMPType, uint64(n.echoReply)),
		back.Is(flow.ICMPType, uint64(n.unreachable)).Is(flow.ICMPCode, uint64(n.portCode)),
	}
}
