package policy

import (
	"fmt"
	"net/netip"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/mapper/internal/firewall"
	"github.com/weftnet/weft/schema"
)

// A network's app knows nothing of outside addresses. So each port's own layer gives a packet to
// one the MAC of the port that it is for, and the app forwards by that.

const routesGroup = "nat routes"

// routes is the plan of that group.
type routes struct {
	static []staticRoute
	shared []sharedRoute
}

type staticRoute struct {
	schema.StaticNAT
	mac flow.MAC
}

// A sharedRoute is a source NAT that has members.
type sharedRoute struct {
	name      string
	addresses []netip.Addr
	members   []member
}

type member struct {
	name   string
	mac    flow.MAC
	blocks []schema.PortRange
}

// shareRoutes reports whether the network has any.
func (c *compiler) shareRoutes() bool {
	var plan routes
	members := map[string][]member{}
	for i := range c.network.Endpoints {
		e := &c.network.Endpoints[i]
		if e.Services == nil || c.openFlow[e.HostID] {
			continue
		}
		for _, s := range e.Services.NAT {
			plan.static = append(plan.static, staticRoute{s, flow.MAC(e.MAC)})
		}
		if name := e.Services.SourceNAT; name != "" {
			members[name] = append(members[name], member{e.PortName(), flow.MAC(e.MAC), e.Services.NATPorts})
		}
	}
	for _, s := range c.network.SourceNATs {
		if members[s.Name] != nil {
			plan.shared = append(plan.shared, sharedRoute{s.Name, s.Addresses, members[s.Name]})
		}
	}
	if plan.static == nil && plan.shared == nil {
		return false
	}
	c.share(routesGroup, plan)
	return true
}

func (plan routes) rules(*firewall.PeerSets) (out, in []flow.LayerRule) {
	for _, s := range plan.static {
		// The guest may still have the MAC of the port that had the address before.
		origin := natOrigin(s.StaticNAT)
		out = append(out, answer(s.Outside, s.mac, origin), flow.LayerRule{Match: to(s.Outside), Effect: does(sendTo(s.mac)), Origin: origin})
	}
	for _, s := range plan.shared {
		origin := sourceNATOrigin(s.name)
		for _, a := range s.addresses {
			out = append(out, answer(a, virtualMAC(a), origin))
			for _, m := range s.members {
				out = m.steer(out, a, origin)
			}
			// ICMP and later fragments have no port to go by. Every port gets them, and only the connection's lets them in.
			out = append(out, flow.LayerRule{Match: to(a), Effect: does(sendTo(broadcastMAC)), Origin: origin + ": in no block, so every port is asked"})
			in = append(in, flow.LayerRule{
				Match: to(a).Equal(flow.EthDst, broadcastMAC.Value()), Effect: does(flow.Drop(flow.DropNoConnection)), Origin: origin + ": the port does not use it",
			})
		}
	}
	return out, in
}

// steer adds the rules that send a member what comes to its ports of an address.
func (m member) steer(all []flow.LayerRule, a netip.Addr, origin string) []flow.LayerRule {
	for _, block := range joined(m.blocks) {
		r := flow.LayerRule{Effect: does(sendTo(m.mac)), Origin: firewall.Text(fmt.Sprintf("%s: ports %v are those of %s", origin, schema.PortRange(block), m.name))}
		for _, protocol := range []schema.Protocol{schema.TCP, schema.UDP} {
			r.Match = toPorts(a, protocol, block.First, block.Last)
			all = append(all, r)
		}
	}
	return all
}

func (b *builder) addRoutes() {
	if !b.routes {
		return
	}
	if b.sourceNAT == nil {
		b.addGroups(RoutesLayer, shared(routesGroup))
		return
	}
	// A guest takes a broadcast frame for a broadcast packet, whatever its address.
	own := flow.RuleGroup{Name: "nat delivery"}
	for _, a := range b.sourceNAT.Addresses {
		own.In = append(own.In, flow.LayerRule{Match: to(a), Effect: does(sendTo(b.mac)), Final: true, Origin: sourceNATOrigin(b.sourceNAT.Name)})
	}
	b.addGroups(RoutesLayer, own, shared(routesGroup))
}
