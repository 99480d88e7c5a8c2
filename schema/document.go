package schema

import (
	"net/netip"
	"slices"
)

// Limits on one network.
const (
	MaxEndpoints      = 65536 // counting each port of an endpoint
	MaxEndpointPorts  = 256
	MaxLinks          = 16384
	MaxSwitches       = 4096
	MaxSwitchSubnets  = 16
	MaxEndpointIPs    = 64
	MaxPortNumber     = 0xffffff00 // OpenFlow reserves the numbers above
	maxNameLength     = 63
	maxHostNameLength = 253
	maxInterfaceBytes = 15 // IFNAMSIZ less the terminator
)

// Bounds on a switch's rule quota. A switch whose document gives none has
// MinDefaultRules, doubled until that is twice what the default app may need: two
// rules for each link and each endpoint port of the switch's segment, and one for
// each address. The largest valid network gets MaxRules that way.
const (
	MinDefaultRules = 1 << 14
	MaxRules        = 1 << 24
)

// A Document is the whole desired state of one network, of one of its layers, or of the fabric.
type Document struct {
	File   string // for messages
	Source Source

	// Fabric is set in a document that describes the fabric, and none of the rest then is.
	Fabric *FabricSpec

	Tenant, Network string
	Spread          bool   // no two pinned switches on one physical node
	App             string // empty means DefaultApp
	Switches        []SwitchSpec
	Links           []LinkSpec
	Endpoints       []EndpointSpec
	SecurityGroups  []SecurityGroup
	AddressSets     []AddressSet
	Services

	// Layer is set in a document that describes one. Of the rest, only Tenant and Network then are.
	Layer *Layer

	// rows is set in a document that was made from the tables. Line n is rows[n-1].
	rows []row
}

// A SwitchSpec is a switch as a document asks for it.
type SwitchSpec struct {
	Source  Source
	Name    string
	Subnets []netip.Prefix
	DPID    uint64 // zero allocates one
	Rules   int    // its quota; zero means the default
	Pinned  bool   // it runs on one physical node
	Node    string // that node, which also pins it; empty leaves it to the embedder

	Firewall Firewall // for the port of each of its endpoints
}

// A LinkSpec is a link between switches as a document asks for it.
type LinkSpec struct {
	Source    Source
	Ends      [2]EndSpec
	Disabled  bool
	Guarantee // needs a pinned switch at one end at least
}

// An EndSpec is one end of a link.
type EndSpec struct {
	Switch string
	Port   uint32 // zero allocates one
}

// An EndpointSpec is an endpoint as a document asks for it. With only Name and
// Switch set, it is enabled and secured, and all else is allocated.
type EndpointSpec struct {
	Source          Source
	Name, Switch    string
	Host, Interface string

	Port uint32       // zero allocates one
	MAC  MAC          // zero allocates one
	IPs  []netip.Addr // nil allocates; empty but not nil means no address

	NoPortSecurity bool
	Disabled       bool
	Guarantee      // of its link, which needs the switch to be pinned

	Policy   PortPolicy
	Services PortServices

	// Cores are reserved on its host. Zero means none, or one if the embedder chooses the host.
	Cores int

	// Ports lists the ports of an endpoint that has several, numbered from 1. The
	// endpoint then sets only Name, Host and Cores, and each port sets only the rest.
	Ports []EndpointSpec
}

// ports returns the endpoint's ports, each with the endpoint's name and host.
func (e *EndpointSpec) ports() []EndpointSpec {
	if len(e.Ports) == 0 {
		return []EndpointSpec{*e}
	}
	ports := slices.Clone(e.Ports)
	for i := range ports {
		ports[i].Name, ports[i].Host = e.Name, e.Host
	}
	return ports
}

// A Source says where in its file an object was written. Documents that are
// built in Go leave it empty.
type Source struct {
	Line int
	// Keys holds the line of each key ("mac") and list item ("ips[1]"). One
	// that is listed here but has no value in the object could not be read,
	// and reporting it is up to the reader.
	Keys map[string]int
}

// line returns the line of key, or of the object if it has no such key.
func (s Source) line(key string) int {
	if line, ok := s.Keys[key]; ok {
		return line
	}
	return s.Line
}

func (s Source) has(key string) bool {
	_, ok := s.Keys[key]
	return ok
}
