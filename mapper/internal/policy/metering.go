package policy

import (
	"fmt"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/firewall"
	"github.com/weftnet/weft/schema"
)

// This file has the layers that copy, limit, count and mark a port's packets.

func (b *builder) addMirror(m *schema.Mirror) {
	if b.mirror == 0 {
		return
	}
	g, rules := flow.RuleGroup{Name: MirrorLayer}, []flow.LayerRule{{Mirror: b.mirror, Origin: firewall.Text("mirror to " + b.collector)}}
	if m.Out {
		g.Out = rules
	}
	if m.In {
		g.In = rules
	}
	b.addGroups(MirrorLayer, g)
}

// Every port's meter for a direction has the same name, so all share its rules.
var capOut, capIn = capGroup(false), capGroup(true)

func capGroup(inbound bool) *hostproto.RuleGroup {
	name := CapMeter(inbound)
	rules := append(spare("qos: ARP and neighbour discovery are not metered", firewall.Neighbourly()...), flow.LayerRule{Meter: name, Origin: "qos: " + name})
	if inbound {
		return hostproto.EncodeRuleGroup(flow.RuleGroup{Name: name, In: rules})
	}
	return hostproto.EncodeRuleGroup(flow.RuleGroup{Name: name, Out: rules})
}

func (b *builder) addCap(inbound bool, qos schema.QoS, limit schema.Limit, poolCap uint64) {
	if limit.Cap == 0 && poolCap == 0 {
		return
	}
	m := flow.LayerMeter{Name: CapMeter(inbound), Cap: limit.Cap}
	if poolCap != 0 {
		m.Pool, m.PoolCap, m.Reserved, m.Weight = firewall.Text(qos.Group+" "+firewall.Direction(inbound)), poolCap, limit.Reserve, qos.Weight
	}
	if b.msg.Meters = append(b.msg.Meters, hostproto.EncodeLayerMeter(m)); inbound {
		b.addGroups(CapInLayer, b.use(capIn))
	} else {
		b.addGroups(CapOutLayer, b.use(capOut))
	}
}

func (b *builder) addBilling(classes []schema.BillingClass) {
	if len(classes) == 0 {
		return
	}
	g := flow.RuleGroup{Name: BillingGroup} // not shared, since each port counts for itself
	for _, class := range classes {
		count := flow.LayerRule{Cookie: BillingCookie(class.Name), Origin: firewall.Text("billing class " + class.Name)}
		g.Out = b.sets.Expand(g.Out, count, &schema.FirewallRule{Protocol: schema.AnyProtocol, To: class.Peers})
		g.In = b.sets.Expand(g.In, count, &schema.FirewallRule{Protocol: schema.AnyProtocol, From: class.Peers})
	}
	b.addGroups(BillingLayer, g)
}

func (b *builder) addMarking(qos schema.QoS) {
	g := flow.RuleGroup{Name: QoSLayer}
	var mark flow.LayerRule
	if qos.DSCP != nil {
		mark = flow.LayerRule{Effect: does(flow.Set(flow.IPDSCP, flow.Uint(uint64(*qos.DSCP)))), Origin: fmt.Sprint("qos: dscp ", *qos.DSCP)}
	}
	if qos.MSS != 0 {
		clamp, tcp := flow.LayerRule{MSS: qos.MSS, Origin: fmt.Sprint("qos: mss ", qos.MSS)}, &schema.FirewallRule{Protocol: schema.TCP}
		if g.In = b.sets.Expand(nil, clamp, tcp); qos.DSCP != nil {
			clamp.Effect, clamp.Origin = mark.Effect, fmt.Sprint(mark.Origin, ", mss ", qos.MSS)
		}
		g.Out = b.sets.Expand(nil, clamp, tcp)
	}
	if qos.DSCP != nil {
		g.Out = b.sets.Expand(g.Out, mark, &schema.FirewallRule{Protocol: schema.AnyProtocol})
	}
	if len(g.Out) > 0 {
		b.addGroups(QoSLayer, g)
	}
}
