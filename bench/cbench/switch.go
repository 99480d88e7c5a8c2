package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	of "github.com/weftnet/weft/datapath/openflow"
)

// An emulated switch accepts every message, as Open vSwitch would, and forwards nothing.
// It keeps just the rules that tell it what a packet-in from each port looks like.
type emulated struct {
	conn  net.Conn
	dpid  uint64
	ports int
	// learned takes the time at which both rules for the awaited MAC had been read.
	learned chan time.Time
	failed  chan error

	mu      sync.Mutex
	rules   tables
	awaited flow.Value
	missing int
}

func connect(ctx context.Context, address string, dpid uint64, ports int) (*emulated, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { conn.Close() })
	s := &emulated{conn: conn, dpid: dpid, ports: ports, learned: make(chan time.Time, 1), failed: make(chan error, 1), rules: tables{}}
	go func() { s.failed <- fmt.Errorf("switch %d: %w", dpid, s.serve()) }()
	return s, s.send(0, of.NewHello())
}

func receive(r io.Reader) (m of.Message, xid uint32, err error) {
	raw, err := of.Read(r)
	if err != nil {
		return nil, 0, err
	}
	xid, m, err = of.Decode(raw)
	return m, xid, err
}

func (s *emulated) send(xid uint32, m of.Message) error {
	raw, err := of.Append(nil, xid, m)
	if err == nil {
		_, err = s.conn.Write(raw)
	}
	return err
}

// A stampedReader notes when bytes came, so that decoding them is not timed.
type stampedReader struct {
	io.Reader
	last time.Time
}

func (r *stampedReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.last = time.Now()
	return n, err
}

func (s *emulated) serve() error {
	stamped := &stampedReader{Reader: s.conn}
	for r := bufio.NewReaderSize(stamped, 64<<10); ; {
		m, xid, err := receive(r)
		switch m := m.(type) {
		case *of.FlowMod:
			s.take(m, stamped.last)
		case *of.BarrierRequest:
			err = s.send(xid, &of.BarrierReply{})
		case *of.EchoRequest:
			err = s.send(xid, (*of.EchoReply)(m))
		case *of.RoleRequest:
			reply := of.RoleReply(*m)
			if m.Role == of.RoleNoChange {
				reply.Role = of.RoleEqual
			}
			err = s.send(xid, &reply)
		case *of.FeaturesRequest:
			err = s.send(xid, &of.FeaturesReply{DPID: s.dpid, Tables: 254})
		case *of.MultipartRequest:
			err = s.describe(xid, m.Type)
		}
		if err != nil {
			return err
		}
	}
}

// describe lists the switch's ports and features. It has no rules or counters to list.
func (s *emulated) describe(xid uint32, what of.MultipartType) error {
	const plenty, portsAtOnce = 1 << 24, 512
	reply := &of.MultipartReply{
		Type: what, GroupFeatures: of.FlowGroups(plenty),
		MeterFeatures: of.MeterFeatures{MaxMeters: plenty, BandTypes: 1 << of.BandDrop, Capabilities: 0xf, MaxBands: 8},
	}
	for number := 1; what == of.MultipartPorts && number <= s.ports; number++ {
		reply.Ports = append(reply.Ports, of.Port{Number: flow.Port(number), Name: fmt.Sprint("p", number), State: of.StateLive})
		if reply.More = number < s.ports; reply.More && len(reply.Ports) == portsAtOnce {
			if err := s.send(xid, reply); err != nil {
				return err
			}
			reply.Ports = nil
		}
	}
	return s.send(xid, reply)
}

func (s *emulated) take(m *of.FlowMod, at time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.rules.take(m)
	names := func(o of.OXM) bool { return (o.Field == of.EthSrc || o.Field == of.EthDst) && o.Value == s.awaited }
	if s.missing > 0 && m.Command == of.FlowAdd && slices.ContainsFunc(m.Match, names) {
		if s.missing--; s.missing == 0 {
			s.learned <- at
		}
	}
}

// packetIn returns what the switch would send for a broadcast from a new source on a port.
func (s *emulated) packetIn(port flow.Port) (*of.PacketIn, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if in := s.rules.walk(port); in != nil {
		return in, nil
	}
	return nil, fmt.Errorf("switch %d has no rule that takes a frame from port %d to the controller", s.dpid, port)
}

// time sends a packet-in from a MAC, and returns how long the app's two rules took.
func (s *emulated) time(ctx context.Context, in of.PacketIn, mac flow.MAC) (time.Duration, error) {
	in.Frame = make([]byte, 60)
	copy(in.Frame, slices.Concat([]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}, mac[:], []byte{0x88, 0xb5}))
	in.Buffer, in.TotalLength = of.NoBuffer, uint16(len(in.Frame))
	raw, err := of.Append(nil, 0, &in)
	if err != nil {
		return 0, err
	}
	s.mu.Lock()
	s.awaited, s.missing = mac.Value(), 2
	s.mu.Unlock()
	patience := time.NewTimer(30 * time.Second)
	defer patience.Stop()

	sent := time.Now()
	if _, err := s.conn.Write(raw); err != nil {
		return 0, err
	}
	select {
	case at := <-s.learned:
		return at.Sub(sent), nil
	case err = <-s.failed:
	case <-patience.C:
		err = fmt.Errorf("switch %d got no rules for %v", s.dpid, mac)
	case <-ctx.Done():
		err = ctx.Err()
	}
	return 0, err
}
