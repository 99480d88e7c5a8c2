package health

import (
	"math/rand/v2"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/packet"
)

const (
	// Linux sends a destination about one ICMP error a second, so most probes of a closed UDP
	// port meet none. They all fail for this long after one has.
	holdDown = 5 * time.Second
	// How long after a UDP probe a port-unreachable may still overrule the answer to its ping.
	settle = time.Second
	// How often a result is reported while the controller has another.
	repeat = time.Second
)

// What a probe can meet.
const (
	silence     = "no answer"
	refused     = "connection refused"
	unreachable = "port unreachable"
)

// A check is a spec at work.
type check struct {
	spec
	guest *guest

	healthy, believed bool   // our result, and the controller's
	streak            uint32 // how many probes in a row have gone against ours
	problem           string // what the last probe met, or empty
	heldUntil         time.Time

	probe                 probe
	nextProbe, nextReport time.Time
	reset                 []byte // to be sent at once

	due   time.Time // the schedule's key
	index int       // and its place there
}

type probe struct {
	sent   time.Time
	port   uint16
	token  uint32 // the SYN's sequence number, or the ping's id and number
	open   bool   // it has no result yet
	pinged bool   // the ping was answered
	stray  bool   // a segment that was no answer to it has been reset
}

// work is what Run is to do once it has let go of the lock.
type work struct {
	frames []frame
	events []*hostproto.Event
}

type frame struct {
	port int64
	data []byte
}

// advance does all that is due.
func (c *check) advance(now time.Time, w *work) {
	send := func(data []byte) { w.frames = append(w.frames, frame{c.guest.port, data}) }
	if c.reset != nil {
		send(c.reset)
		c.reset = nil
	}
	if c.probe.open && !now.Before(c.deadline()) {
		if c.probe.pinged {
			c.conclude(now, "")
		} else {
			c.conclude(now, silence)
		}
	}
	if !now.Before(c.nextProbe) {
		// Never the last port again, which the guest may still have half open.
		port := firstPort + (c.probe.port+1+rand.N[uint16](portCount-1))%portCount
		c.probe, c.nextProbe = probe{sent: now, port: port, token: rand.Uint32(), open: true}, now.Add(c.interval)
		if c.protocol == flow.ProtoTCP {
			send(c.segment(c.guest.mac, port, c.probe.token, packet.SYN))
		} else {
			send(c.datagram(c.guest.mac, port))
			send(c.ping(c.guest.mac, c.probe.token))
		}
	}
	if c.healthy != c.believed && !now.Before(c.nextReport) {
		c.nextReport = now.Add(repeat)
		w.events = append(w.events, &hostproto.Event{Network: c.guest.network, Port: c.guest.port, Body: &hostproto.Event_Health_{
			Health: &hostproto.Event_Health{Check: c.name, Healthy: c.healthy, Problem: c.problem},
		}})
	}
}

// deadline is when an open probe is judged by what it has met so far.
func (c *check) deadline() time.Time {
	if c.probe.pinged {
		return c.probe.sent.Add(min(settle, c.interval))
	}
	return c.nextProbe
}

// next returns when advance has something to do. The zero time is at once.
func (c *check) next() time.Time {
	next := c.nextProbe
	if c.probe.open {
		next = c.deadline()
	}
	if c.reset != nil {
		return time.Time{}
	} else if c.healthy != c.believed && c.nextReport.Before(next) {
		return c.nextReport
	}
	return next
}

// conclude gives the probe its result, unless it has one.
func (c *check) conclude(now time.Time, problem string) {
	if !c.probe.open {
		return
	}
	if now.Before(c.heldUntil) {
		problem = unreachable
	}
	c.probe.open, c.problem = false, problem
	needed := c.rise
	if c.healthy {
		needed = c.fall
	}
	if c.streak++; c.healthy == (problem == "") {
		c.streak = 0
	} else if c.streak >= needed {
		c.healthy, c.streak, c.nextReport = !c.healthy, 0, time.Time{}
	}
}

// receive reads an IP packet from the guest, and reports whether it went from the target to the source.
func (c *check) receive(now time.Time, p *packet.Packet) bool {
	src, dst := flow.IPv6Src, flow.IPv6Dst
	if c.source.Is4() {
		src, dst = flow.IPv4Src, flow.IPv4Dst
	}
	if (p.Key.Uint(flow.EthType) == flow.EthIPv4) != c.source.Is4() || p.Key.Get(src) != flow.IP(c.target) || p.Key.Get(dst) != flow.IP(c.source) {
		return false
	}
	protocol, to := uint8(p.Key.Uint(flow.IPProto)), uint16(p.Key.Uint(flow.DstPort))
	switch {
	case protocol == c.icmp().protocol && c.protocol == flow.ProtoUDP:
		c.receiveICMP(now, p)
	case protocol != c.protocol || !c.probes(to, uint16(p.Key.Uint(flow.SrcPort))):
	case protocol == flow.ProtoTCP:
		c.receiveTCP(now, p, to)
	case to == c.probe.port:
		c.conclude(now, "")
	}
	return true
}

// probes reports whether a probe could have those ports.
func (s *spec) probes(from, to uint16) bool { return from-firstPort < portCount && to == s.port }

func (c *check) receiveTCP(now time.Time, p *packet.Packet, to uint16) {
	_, ack, _ := p.Sequence()
	flags := p.Key.Uint(flow.TCPFlags) & (packet.SYN | packet.ACK | packet.RST)
	answers := c.probe.open && to == c.probe.port && ack == c.probe.token+1
	switch {
	case answers && flags == packet.SYN|packet.ACK:
		c.conclude(now, "")
		c.reset = c.segment(c.guest.mac, to, ack, packet.RST)
	case answers && flags == packet.RST|packet.ACK:
		c.conclude(now, refused)
	case flags&^packet.SYN == packet.ACK && !c.probe.stray && c.reset == nil:
		// An earlier probe is still half open in the guest. One reset for each probe keeps up with those.
		c.probe.stray, c.reset = true, c.segment(c.guest.mac, to, ack, packet.RST)
	}
}

func (c *check) receiveICMP(now time.Time, p *packet.Packet) {
	n, b := c.icmp(), p.Transport()
	if b[0] == n.echoReply && be.Uint32(b[4:]) == c.probe.token {
		c.probe.pinged = true
	} else if b[0] == n.unreachable && b[1] == n.portCode {
		q, ok := p.Quote()
		if ok && q.Proto == flow.ProtoUDP && q.Src == flow.IP(c.source) && q.Dst == flow.IP(c.target) && c.probes(be.Uint16(q.Transport), be.Uint16(q.Transport[2:])) {
			c.heldUntil = now.Add(holdDown)
			c.conclude(now, unreachable)
		}
	}
}
