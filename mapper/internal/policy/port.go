package policy

import (
	"bytes"
	"net/netip"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/firewall"
	"github.com/weftnet/weft/mapper/internal/portsec"
	"github.com/weftnet/weft/schema"
)

// A plan is all that a port's services are made from.
type plan struct {
	balancer, routes bool // the network has those groups
	maxConnections   int

	services  *schema.PortServices // or nil
	mirror    int64
	collector string // the name of that port
	pool      schema.QoSGroup
	sourceNAT *schema.SourceNAT // or nil
	// These are set only if a rule has them, so that more ports are alike.
	mac flow.MAC
	ips []netip.Addr

	// As a backend:
	sources  []netip.Prefix // that it may also send from
	hairpins []hairpin
	checks   []check

	owned []*ownedLayer // in order
}

// A port is a plan, compiled.
type port struct {
	*plan
	// Each is an encoded hostproto.Attachment: with the layers before port security, with
	// those between that and the firewall, and with all the rest.
	inner, middle, outer []byte
	fixed                []*hostproto.RuleGroup // the groups that it names and no network changes
	sets                 firewall.PeerSets      // that its own rules name
}

// A builder collects the next of a port's three parts.
type builder struct {
	port
	msg *hostproto.Attachment
}

func newPort(p *plan) *port {
	b, s := builder{port{plan: p}, &hostproto.Attachment{}}, p.services
	if s == nil {
		s = &schema.PortServices{}
	}
	b.addMirror(s.Mirror)
	b.inner = b.encode()

	b.addCap(false, s.QoS, s.QoS.Out, p.pool.Out)
	b.addBilling(s.Billing)
	b.addCap(true, s.QoS, s.QoS.In, p.pool.In)
	b.middle = b.encode()

	owned := b.addOwned(p.owned, schema.QoSPosition)
	b.addMarking(s.QoS)
	owned = b.addOwned(owned, schema.BalancerPosition)
	b.addBalancer()
	owned = b.addOwned(owned, schema.NATPosition)
	b.addNAT(s.NAT)
	b.addSourceNAT(s)
	b.addRoutes()
	b.addOwned(owned, schema.MaxLayerPosition+1)
	b.msg.MaxConnections = uint32(p.maxConnections)
	b.outer = b.encode()
	return new(b.port)
}

func (b *builder) encode() []byte {
	encoded, err := proto.Marshal(b.msg)
	if err != nil {
		panic(err) // its strings have been made UTF-8
	}
	b.msg.Reset()
	return encoded
}

func (b *builder) add(l flow.Layer) { b.msg.Layers = append(b.msg.Layers, hostproto.EncodeLayer(l)) }

// addGroups adds a stateless layer.
func (b *builder) addGroups(name string, groups ...flow.RuleGroup) {
	b.add(flow.Layer{Name: name, Groups: groups})
}

func shared(name string) flow.RuleGroup { return flow.RuleGroup{Name: name, Shared: true} }

// use refers to a group that is the same in every network.
func (b *builder) use(g *hostproto.RuleGroup) flow.RuleGroup {
	b.fixed = append(b.fixed, g)
	return shared(g.Name)
}

// An Attachment is one port's share of a policy. It does not keep the rest alive.
type Attachment struct {
	firewall []byte
	port     *port // or nil
}

var barePort = port{plan: &plan{}}

func (a Attachment) services() *port {
	if a.port == nil {
		return &barePort
	}
	return a.port
}

// Equal reports whether Append would do the same with both.
func (a Attachment) Equal(o Attachment) bool {
	p, q := a.services(), o.services()
	return bytes.Equal(a.firewall, o.firewall) &&
		(p == q || bytes.Equal(p.inner, q.inner) && bytes.Equal(p.middle, q.middle) && bytes.Equal(p.outer, q.outer) && slices.Equal(p.sources, q.sources))
}

// Append adds to b an encoded hostproto.Attachment that has all but the port's interface and MAC.
func (a Attachment) Append(b []byte, e *schema.Endpoint) []byte {
	p := a.services()
	if b = append(b, p.inner...); e.PortSecurity {
		b = portsec.AppendEncoded(b, flow.MAC(e.MAC), e.IPs, append(slices.Clip(AllowedAddresses(e)), p.sources...)...)
	}
	return append(append(append(b, p.middle...), a.firewall...), p.outer...)
}

// AllowedAddresses returns those that a port declares besides its own.
func AllowedAddresses(e *schema.Endpoint) []netip.Prefix {
	if e.Policy == nil {
		return nil
	}
	return e.Policy.AllowedAddresses
}
