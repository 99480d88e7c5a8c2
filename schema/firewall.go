package schema

import (
	"fmt"
	"net/netip"
	"slices"
)

// A Firewall has a list of rules for each direction, as the guest sees it. A list that is
// nil is left out, and allows all. Any other denies what it does not allow.
type Firewall struct{ In, Out []FirewallRule }

// A Verdict is what a firewall's rule does.
type Verdict string

// The verdicts.
const (
	Allow  Verdict = "allow"
	Deny   Verdict = "deny"
	Reject Verdict = "reject" // denies, and tells the sender
)

// A Protocol is an IP protocol's number, or one of two values beyond those.
type Protocol uint16

// The protocols that have names.
const (
	TCP         Protocol = 6
	UDP         Protocol = 17
	VRRP        Protocol = 112
	SCTP        Protocol = 132
	AnyProtocol Protocol = 256 // all IP
	ICMP        Protocol = 257 // ICMP over IPv4, and ICMPv6 over IPv6
)

// ICMP for one family.
const (
	icmpv4 Protocol = 1
	icmpv6 Protocol = 58
)

var protocolNames = map[Protocol]string{
	TCP: "tcp", UDP: "udp", VRRP: "vrrp", SCTP: "sctp", AnyProtocol: "any", ICMP: "icmp", icmpv6: "icmpv6",
	2: "igmp", 4: "ipip", 33: "dccp", 47: "gre", 50: "esp", 51: "ah", 88: "eigrp", 89: "ospf", 103: "pim", 115: "l2tp", 136: "udplite",
}

func (p Protocol) String() string {
	if name, named := protocolNames[p]; named {
		return name
	}
	return fmt.Sprint(uint16(p))
}

// A FirewallRule selects connections by their first packet. Of a list, the first that matches
// counts. Each of its own lists is a choice, and an empty one matches all.
type FirewallRule struct {
	Source   Source // in a document
	Verdict  Verdict
	Protocol Protocol
	From, To []Peer
	// Ports are the destination's. Both need TCP, UDP or SCTP.
	Ports, SrcPorts []PortRange
	Log             bool
}

// Equal reports whether two rules say the same, wherever they were written.
func (r FirewallRule) Equal(o FirewallRule) bool {
	return r.Verdict == o.Verdict && r.Protocol == o.Protocol && r.Log == o.Log && slices.Equal(r.From, o.From) &&
		slices.Equal(r.To, o.To) && slices.Equal(r.Ports, o.Ports) && slices.Equal(r.SrcPorts, o.SrcPorts)
}

// A Peer is a prefix, or else the name of an address set or a security group.
type Peer struct {
	Prefix netip.Prefix
	Name   string
}

func (p Peer) String() string {
	switch {
	case p.Name != "":
		return p.Name
	case p.Prefix.IsSingleIP():
		return p.Prefix.Addr().String()
	}
	return p.Prefix.String()
}

// A PortRange includes both its ends.
type PortRange struct{ First, Last uint16 }

func (r PortRange) String() string {
	if r.First == r.Last {
		return fmt.Sprint(r.First)
	}
	return fmt.Sprintf("%d-%d", r.First, r.Last)
}

// String describes the rule: "allow tcp from 10.9.0.0/24,office port 80,8000-8080 log".
func (r FirewallRule) String() string {
	text := fmt.Sprint(r.Verdict, " ", r.Protocol) + choice("from", r.From) + choice("src_port", r.SrcPorts) + choice("to", r.To) + choice("port", r.Ports)
	if r.Log {
		text += " log"
	}
	return text
}

func choice[T fmt.Stringer](key string, values []T) string {
	if len(values) == 0 {
		return ""
	}
	return " " + key + " " + commas(values)
}

// A SecurityGroup is a firewall that endpoints' ports can join. As a peer, its name stands for
// their addresses, with those of their allowed addresses that are single ones.
type SecurityGroup struct {
	Source Source // in a document
	Name   string
	Firewall
}

// An AddressSet names some prefixes. It shares its names with the network's security groups.
type AddressSet struct {
	Source    Source // in a document
	Name      string
	Addresses []netip.Prefix
}

// A PortPolicy is what guards an endpoint's port, besides port security and its switch's firewall.
type PortPolicy struct {
	// Its own rules come first, and then those of its security groups in order. A direction
	// is listed if any of them lists it.
	Firewall       Firewall
	SecurityGroups []string
	// AllowedAddresses are those that port security lets it use besides its own.
	AllowedAddresses []netip.Prefix
	// MaxConnections is the most that its firewall tracks. Zero means the default.
	MaxConnections int
}
