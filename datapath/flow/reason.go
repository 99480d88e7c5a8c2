package flow

import "fmt"

// A Reason says why a packet was dropped. Every drop has one and is counted
// under it. The numbers are part of the host protocol, and zero means that the
// packet was not dropped.
type Reason uint8

// The reasons. docs/datapath.md says what to do about each.
const (
	DropByRule             Reason = iota + 1 // a rule had no output, or gave no better reason
	DropNoRule                               // no rule in a table matched
	DropPortSecurity                         // the source was not the endpoint's own
	DropUnknownDestination                   // no endpoint has the destination MAC
	DropNoPort                               // the output port is absent or is the input port, or a flood found no other
	DropPortDown                             // the port is disabled, or its interface or host is missing
	DropTTLExpired
	DropUnknownSender // a tunnel packet came from a host that shares no network with this one
	DropUnknownLabel  // its label names nothing on this host
	DropForeignLabel  // its sender does not carry the label's network
	DropTooBig        // the packet exceeds the MTU of the tunnel or the port
	DropQueueFull     // packets came faster than the Go path or the output took them
	DropSendFailed    // the kernel refused the packet for another cause, such as no route
	DropMalformedEthernet
	DropMalformedARP
	DropMalformedIPv4
	DropMalformedIPv6
	DropMalformedTransport
	DropMalformedND
	DropMalformedTunnel
	DropMalformedOffload // a guest's checksum or segmentation request does not fit its frame
	DropHopLimit         // the packet looped between switches, or its walk was too long
	DropMeter
	DropPacketInLimit   // the network sent its app more packets than it may
	DropWalkLimit       // the network's uncached packets took more than their share of the host
	DropMalformedLabel  // an MPLS or PBB header is cut short
	DropPathDown        // the next hop's trunk is missing or has no carrier, or its address is not known
	DropBandwidth       // the packet exceeded the bandwidth of a link whose ends are on one node
	DropFirewall        // a firewall denies or rejects the packet
	DropNoConnection    // it fits no connection of a stateful layer, and cannot open one
	DropConnectionLimit // it would open one, and its port has as many as it may
	DropLayer           // a rule of another layer than the firewall denies it
	DropNoChoice        // its rule has nothing to pick, as when no backend of a balancer is healthy
	DropNoMapping       // its rule's mapping table lacks its address
	DropNATExhausted    // its connection needs addresses and ports that others have
	DropRateLimit       // it exceeds the rate of a port's meter
	reasonCount
)

var reasonNames = [reasonCount]string{
	DropByRule:             "by-rule",
	DropNoRule:             "no-rule",
	DropPortSecurity:       "port-security",
	DropUnknownDestination: "unknown-destination",
	DropNoPort:             "no-port",
	DropPortDown:           "port-down",
	DropTTLExpired:         "ttl-expired",
	DropUnknownSender:      "unknown-sender",
	DropUnknownLabel:       "unknown-label",
	DropForeignLabel:       "foreign-label",
	DropTooBig:             "too-big",
	DropQueueFull:          "queue-full",
	DropSendFailed:         "send-failed",
	DropMalformedEthernet:  "malformed-ethernet",
	DropMalformedARP:       "malformed-arp",
	DropMalformedIPv4:      "malformed-ipv4",
	DropMalformedIPv6:      "malformed-ipv6",
	DropMalformedTransport: "malformed-transport",
	DropMalformedND:        "malformed-nd",
	DropMalformedTunnel:    "malformed-tunnel",
	DropMalformedOffload:   "malformed-offload",
	DropHopLimit:           "hop-limit",
	DropMeter:              "meter",
	DropPacketInLimit:      "packet-in-limit",
	DropWalkLimit:          "walk-limit",
	DropMalformedLabel:     "malformed-label",
	DropPathDown:           "path-down",
	DropBandwidth:          "bandwidth",
	DropFirewall:           "firewall",
	DropNoConnection:       "no-connection",
	DropConnectionLimit:    "connection-limit",
	DropLayer:              "layer",
	DropNoChoice:           "no-choice",
	DropNoMapping:          "no-mapping",
	DropNATExhausted:       "nat-exhausted",
	DropRateLimit:          "rate-limit",
}

func (r Reason) valid() bool { return r > 0 && r < reasonCount }

func (r Reason) String() string {
	if !r.valid() {
		return fmt.Sprintf("reason(%d)", uint8(r))
	}
	return reasonNames[r]
}
