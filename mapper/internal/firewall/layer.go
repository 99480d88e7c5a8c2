package firewall

import (
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/schema"
)

// LayerName is that of a port's firewall among its layers.
const LayerName = "firewall"

// A layer is a port's firewall. Ports whose plans are the same may share one.
type layer struct {
	plan
	encoded []byte
	sets    PeerSets // that its own rules name
}

// A plan is all that a layer is made from.
type plan struct {
	switchGroup    string // empty for none
	own            schema.Firewall
	securityGroups []string // their groups' names
	denies         listed
	maxConnections int
}

func (p *plan) equal(o *plan) bool {
	return p.switchGroup == o.switchGroup && p.denies == o.denies && p.maxConnections == o.maxConnections &&
		slices.Equal(p.securityGroups, o.securityGroups) && sameFirewall(p.own, o.own)
}

// listed says which directions have a list of rules.
type listed struct{ in, out bool }

func listedBy(f schema.Firewall) listed { return listed{f.In != nil, f.Out != nil} }
func (l listed) or(o listed) listed     { return listed{l.in || o.in, l.out || o.out} }
func (l listed) any() bool              { return l.in || l.out }

// A compiler builds one policy.
type compiler struct {
	Policy
	last *Policy
	owners
	wanted PeerSets
	recent *layer // that of the last port, which is often like the next
}

// owners finds the switches that have firewalls by id, and the security groups by name.
type owners struct {
	switches       map[int64]*owner
	securityGroups map[string]*owner
}

func findOwners(n *schema.Network) owners {
	o := owners{map[int64]*owner{}, make(map[string]*owner, len(n.SecurityGroups))}
	for _, s := range n.Switches {
		if s.Firewall != nil && listedBy(*s.Firewall).any() {
			o.switches[s.ID] = switchOwner(&s)
		}
	}
	for _, g := range n.SecurityGroups {
		o.securityGroups[g.Name] = securityGroupOwner(&g)
	}
	return o
}

// plan returns a port's plan and whether it is guarded, and calls use with each owner that the plan names.
func (o owners) plan(e *schema.Endpoint, use func(*owner)) (p plan, guarded bool) {
	if s := o.switches[e.SwitchID]; s != nil {
		p.switchGroup = s.group
		use(s)
	}
	if e.Policy != nil {
		p.own, p.denies, p.maxConnections = e.Policy.Firewall, listedBy(e.Policy.Firewall), e.Policy.MaxConnections
		for _, name := range e.Policy.SecurityGroups {
			switch g := o.securityGroups[name]; {
			case g == nil: // The store allows no such thing. A host would drop what reaches it.
				p.securityGroups = append(p.securityGroups, securityGroupOwner(&schema.SecurityGroup{Name: name}).group)
			case listedBy(g.Firewall).any():
				p.securityGroups, p.denies = append(p.securityGroups, g.group), p.denies.or(listedBy(g.Firewall))
				use(g)
			}
		}
	}
	return p, p.switchGroup != "" || p.denies.any() || len(p.securityGroups) > 0
}

func newCompiler(n *schema.Network, last *Policy) *compiler {
	return &compiler{
		Policy: Policy{layers: make(map[int64]*layer, len(last.layers)), groups: map[string]*group{}},
		last:   last, owners: findOwners(n), wanted: PeerSets{},
	}
}

func (c *compiler) addPort(e *schema.Endpoint) {
	p, guarded := c.plan(e, c.share)
	if !guarded {
		return
	}
	l := c.last.layers[e.PortID]
	if l == nil || !l.equal(&p) {
		if l = c.recent; l == nil || !l.equal(&p) {
			l = newLayer(p)
		}
	}
	if l != c.recent {
		maps.Copy(c.wanted, l.sets)
	}
	c.layers[e.PortID], c.recent = l, l
}

// share adds an owner's group to those that hosts get.
func (c *compiler) share(o *owner) {
	if c.groups[o.group] != nil {
		return
	}
	g := c.last.groups[o.group]
	if g == nil || !sameFirewall(g.from, o.Firewall) {
		g = o.compile()
	}
	c.groups[o.group] = g
	maps.Copy(c.wanted, g.sets)
}

func newLayer(p plan) *layer {
	l, msg := &layer{plan: p}, &hostproto.Layer{Name: LayerName, Stateful: true}
	refer := func(name string) { msg.Groups = append(msg.Groups, &hostproto.RuleGroup{Name: name, Shared: true}) }
	refer(alwaysGroup)
	if p.switchGroup != "" {
		refer(p.switchGroup)
	}
	if len(p.own.In)+len(p.own.Out) > 0 {
		own := (&owner{group: ownGroup, Firewall: p.own}).compile()
		msg.Groups, l.sets = append(msg.Groups, own.msg), own.sets
	}
	for _, name := range p.securityGroups {
		refer(name)
	}
	if p.denies.any() {
		closing := flow.RuleGroup{Name: defaultGroup}
		p.denies.close(&closing)
		msg.Groups = append(msg.Groups, hostproto.EncodeRuleGroup(closing))
	}
	var err error
	if l.encoded, err = proto.Marshal(&hostproto.Attachment{Layers: []*hostproto.Layer{msg}, MaxConnections: uint32(p.maxConnections)}); err != nil {
		panic(err) // its strings have been made UTF-8
	}
	return l
}
