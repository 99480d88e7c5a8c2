package schema

import (
	"cmp"
	"net/netip"
	"slices"
)

// A plan pairs a document with what is stored for its network. The difference
// that is shown and the rows that are written both come from it.
type plan struct {
	doc *Document
	app string
	// digest is that of the plugin that app names, if it has been pushed.
	digest string
	old    *stored // empty, with ID zero, for a new network

	switches      []*switchPlan // in the document's order
	links         []*linkPlan
	endpoints     []*endpointPlan // one for each port
	groups        []SecurityGroup // as a version has them
	sets          []AddressSet
	services      Services
	layers        []Layer
	goneSwitches  []Switch
	goneLinks     []Link
	goneEndpoints []Endpoint       // one for each port
	keptNodes     map[string]int64 // the ids of the endpoints that stay, by name
	spare         []*portRow       // switches' ports that stay though they have no link
	firstPorts    map[string]int   // in endpoints, by name, once portAt has needed it

	// layersOnly says that only layers are applied, and that doc was made from the rows.
	layersOnly bool
	// mended are the faults in the layers that are applied.
	mended []fault
}

type switchPlan struct {
	Switch          // with MaxRules as the document has it
	old    *Switch  // nil for a new one
	lost   []string // says so if its dpid went to another switch
}

type endpointPlan struct {
	Endpoint
	spec   *EndpointSpec
	old    *Endpoint // nil for a new one
	linkID int64
	lost   []string // says which of its values went to other endpoints
	// lostBlocks says so if it loses ports of a source NAT that it stays in.
	lostBlocks []string
}

// relinked says that the endpoint needs a new port on a switch, and a link to it.
func (e *endpointPlan) relinked() bool {
	return e.old == nil || e.Switch != e.old.Switch || e.Port != e.old.Port
}

func (t *tx) networkID(tenant, name string) (id int64, found bool) {
	found = t.get(into{&id}, `SELECT n.id FROM networks n JOIN tenants t ON t.id = n.tenant_id
		WHERE t.name = ? AND n.name = ?`, tenant, name)
	return id, found
}

// newPlan pairs a document with the rows of its network, and allocates what it leaves out.
func newPlan(d *Document, old *stored, problems *Problems) *plan {
	p := &plan{doc: d, app: cmp.Or(d.App, DefaultApp), old: old}
	p.groups, p.sets = d.publishedNames()
	switches := map[string]*switchPlan{}
	for _, spec := range d.Switches {
		s := &switchPlan{Switch: Switch{
			Name: spec.Name, DPID: spec.DPID, MaxRules: spec.Rules, Firewall: spec.Firewall.published().orNil(),
			Subnets: slices.SortedFunc(slices.Values(spec.Subnets), netip.Prefix.Compare),
		}}
		if s.Fixed = spec.Node != ""; s.Fixed || spec.Pinned {
			s.Node = &Stop{Name: spec.Node}
		}
		p.switches, switches[s.Name] = append(p.switches, s), s
	}
	for i, old := range p.old.Switches {
		if s := switches[old.Name]; s != nil {
			s.ID, s.old = old.ID, &p.old.Switches[i]
		} else {
			p.goneSwitches = append(p.goneSwitches, old)
		}
	}

	p.pairLinks()
	p.pairEndpoints()
	allocate(p, problems)
	p.planServices(problems)
	return p
}

// pairEndpoints knows an endpoint by its name, and a port by its place in the list.
func (p *plan) pairEndpoints() {
	type key struct {
		name   string
		number uint32
	}
	endpoints := make(map[key]*endpointPlan, len(p.doc.Endpoints))
	for i := range p.doc.Endpoints {
		ports := p.doc.Endpoints[i].ports()
		for j := range ports {
			spec := &ports[j]
			e := &endpointPlan{spec: spec, Endpoint: Endpoint{
				Name: spec.Name, Number: uint32(j + 1), Ports: len(ports), Switch: spec.Switch, Host: spec.Host, Interface: spec.Interface,
				PortSecurity: !spec.NoPortSecurity, Enabled: !spec.Disabled, Cores: p.doc.Endpoints[i].Cores, Policy: spec.Policy.published(),
			}}
			p.endpoints, endpoints[key{e.Name, e.Number}] = append(p.endpoints, e), e
		}
	}
	p.keptNodes = map[string]int64{}
	for i, old := range p.old.Endpoints {
		if endpoints[key{old.Name, 1}] != nil {
			p.keptNodes[old.Name] = old.ID
		}
		if e := endpoints[key{old.Name, old.Number}]; e != nil {
			e.PortID, e.old = old.PortID, &p.old.Endpoints[i]
		} else {
			p.goneEndpoints = append(p.goneEndpoints, old)
		}
	}
}

// checkApp keeps those who are not administrators from making the controller
// dial an address. They may go on applying a network whose address stays.
func (p *plan) checkApp(admin bool, problems *Problems) {
	if app, _ := ParseApp(p.app); app.Controller.IsValid() && !admin && p.app != p.old.App {
		problems.about(p.doc, p.doc.Source, "", "").add("app",
			"app %q: only an administrator may choose the address of an OpenFlow controller", p.app)
	}
}

// checkHosts reports the interfaces that other networks have. Networks that are
// being applied do not count: their documents say all that they will have.
func (w *publication) checkHosts(plans []*plan, problems *Problems) {
	applied := map[int64]bool{}
	var wanted []hostInterface
	for _, p := range plans {
		applied[p.old.ID] = true
		for _, e := range p.endpoints {
			h := w.hostsByName[e.Host]
			if h == nil {
				continue
			}
			e.HostID = h.ID
			if e.Interface != "" && (e.old == nil || e.at() != e.old.at()) {
				wanted = append(wanted, w.spellings(e.at())...)
			}
		}
	}
	users, taken := w.usersOf(wanted), map[hostInterface]*endpointPlan{}
	for _, p := range plans {
		w.checkAttachments(p, problems)
		for _, e := range p.endpoints {
			if !e.at().isSet() {
				continue
			}
			for _, at := range w.spellings(e.at()) {
				if user, used := users[at]; used && !applied[user.networkID] {
					problems.about(p.doc, e.spec.Source, "endpoint", e.PortName()).add("interface",
						"interface %q on host %q is already used by endpoint %q of network %q: choose another, or free it there",
						e.Interface, e.Host, user.endpoint, user.network)
				}
			}
			if len(w.numbersOf(e.HostID)) == 0 { // Validate has compared the spellings
				continue
			}
			if first := taken[w.portKey(e.at())]; first != nil {
				problems.about(p.doc, e.spec.Source, "endpoint", e.PortName()).add("interface",
					"duplicate interface: %q on %q is the same port as %q, which endpoint %q has", e.Interface, e.Host, first.Interface, first.PortName())
			}
			taken[w.portKey(e.at())] = e
		}
	}
}

// outcome returns the network that the rows hold once the plan has been written. Its
// pinned switches and paths have yet to be placed.
func (p *plan) outcome() *Network {
	n := &Network{ID: p.old.ID, Tenant: p.doc.Tenant, Name: p.doc.Network, App: p.app, PluginDigest: p.digest, Spread: p.doc.Spread,
		SecurityGroups: p.groups, AddressSets: p.sets}
	p.addServices(n)
	for _, s := range p.switches {
		n.Switches = append(n.Switches, s.Switch)
	}
	pinned := n.pinnedSwitches()
	for _, l := range p.links {
		if pinned[l.Ends[0].SwitchID] || pinned[l.Ends[1].SwitchID] {
			l.Path = &Path{ID: l.ID, Guarantee: l.spec.Guarantee}
		}
		n.Links = append(n.Links, l.inOrder())
	}
	n.Endpoints = slices.Grow(n.Endpoints, len(p.endpoints))
	for _, e := range p.endpoints {
		if len(e.IPs) == 0 {
			e.IPs = nil
		}
		if pinned[e.SwitchID] && (e.HostID != 0 || e.Cores > 0) {
			e.Path = &Path{ID: e.linkID, Guarantee: e.spec.Guarantee}
		}
		n.Endpoints = append(n.Endpoints, e.Endpoint)
	}
	slices.SortFunc(n.Switches, func(a, b Switch) int { return cmp.Compare(a.ID, b.ID) })
	slices.SortFunc(n.Links, func(a, b Link) int { return cmp.Compare(a.ID, b.ID) })
	slices.SortFunc(n.Endpoints, func(a, b Endpoint) int { return cmp.Or(cmp.Compare(a.ID, b.ID), cmp.Compare(a.Number, b.Number)) })
	n.setDefaultQuotas()
	return n
}
