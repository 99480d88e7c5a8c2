package e2e

import (
	"bytes"
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/openflow"
)

// A tenantController is the test's own end of one virtual switch's connection.
type tenantController struct {
	t       *testing.T
	conn    net.Conn
	unasked []openflow.Message
}

// control applies a document, made for an app's name, and returns the switches'
// connections by datapath id.
func (c *cluster) control(t *testing.T, switches int, document func(app string) string) map[uint64]*tenantController {
	var listener *net.TCPListener
	check(t, c.Underlay.Do(func() (err error) {
		listener, err = net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		return err
	}))
	t.Cleanup(func() { listener.Close() })
	check(t, c.Apply(t.Context(), document(fmt.Sprint("openflow:tcp:", listener.Addr()))))
	check(t, listener.SetDeadline(time.Now().Add(lab.Patience)))
	all := map[uint64]*tenantController{}
	for len(all) < switches {
		conn, err := listener.Accept()
		check(t, err)
		t.Cleanup(func() { conn.Close() })
		s := &tenantController{t: t, conn: conn}
		for _, m := range s.exchange(openflow.NewHello(), &openflow.FeaturesRequest{}) {
			if features, ok := m.(*openflow.FeaturesReply); ok {
				all[features.DPID] = s
			}
		}
	}
	return all
}

// exchange sends messages and a barrier, and returns all that came before its reply.
func (s *tenantController) exchange(messages ...openflow.Message) (answers []openflow.Message) {
	s.t.Helper()
	check(s.t, s.conn.SetDeadline(time.Now().Add(lab.Patience)))
	write := func(xid uint32, m openflow.Message) {
		raw, err := openflow.Append(nil, xid, m)
		check(s.t, err)
		_, err = s.conn.Write(raw)
		check(s.t, err)
	}
	for _, m := range append(messages, &openflow.BarrierRequest{}) {
		write(1, m)
	}
	for {
		raw, err := openflow.Read(s.conn)
		check(s.t, err)
		xid, m, err := openflow.Decode(raw)
		check(s.t, err)
		switch m := m.(type) {
		case *openflow.BarrierReply:
			return answers
		case *openflow.EchoRequest:
			write(xid, &openflow.EchoReply{Data: m.Data})
		case *openflow.PacketIn, *openflow.PortStatus, *openflow.FlowRemoved:
			answers, s.unasked = append(answers, m), append(s.unasked, m)
		default:
			answers = append(answers, m)
		}
	}
}

// ruleForAll replaces the rule that matches everything.
func ruleForAll(actions ...openflow.Action) *openflow.FlowMod {
	return &openflow.FlowMod{Buffer: openflow.NoBuffer, Instructions: []openflow.Instruction{{Type: openflow.ApplyActions, Actions: actions}}}
}

func outputTo(port flow.Port) openflow.Action {
	return openflow.Action{Type: openflow.Output, Port: port, MaxLength: openflow.WholeFrame}
}

func setField(f openflow.Field, n uint32) openflow.Action {
	return openflow.Action{Type: openflow.SetField, Field: openflow.Basic(f, flow.Uint(uint64(n)))}
}

// The two tenants have the same addresses, hosts and port numbers, and one of
// them knows the other's labels and port ids.
func TestNoProgramLeavesItsNetwork(t *testing.T) {
	onBothPaths(t, func(t *testing.T, c *cluster) {
		x, y, z := guest(t, c.h1, "x", 11), guest(t, c.h1, "y", 12), guest(t, c.h2, "z", 13)
		c.apply(t, "victim", x, y, z)
		a, b := guest(t, c.h1, "a", 11), guest(t, c.h2, "b", 13)
		sw := c.control(t, 1, func(app string) string {
			return fmt.Sprintf("app: %q\n%s", app, lab.Spec("hostile", "net", a, b))
		})[1]
		atB, victims := watch(t, b), []*lab.Capture{watch(t, x), watch(t, y), watch(t, z), capture(t, c.h1.Namespace, "lo")}

		tricks := [][]openflow.Action{nil}
		ports := []flow.Port{1, 2, 3}
		for _, name := range []string{"y", "z"} {
			e := c.endpoint(t, "victim", name)
			tricks = append(tricks,
				[]openflow.Action{setField(openflow.TunnelID, e.Label)},
				[]openflow.Action{{Type: openflow.PushVLAN, EthType: flow.EthVLAN}, setField(openflow.VLANID, flow.VLANPresent|e.Label)},
				[]openflow.Action{{Type: openflow.PushMPLS, EthType: flow.EthMPLS}, setField(openflow.MPLSLabel, e.Label)})
			ports = append(ports, flow.Port(e.PortID), flow.Port(e.Label))
		}
		for reserved := flow.PortEndpoints; reserved != 0; reserved++ {
			ports = append(ports, reserved)
		}
		mark := newMark()
		frame, sent := udpFrame(v4(a), v4(b), mark), 0
		for _, trick := range tricks {
			for _, port := range ports {
				actions := append(trick[:len(trick):len(trick)], outputTo(port))
				sw.exchange(ruleForAll(actions...),
					&openflow.PacketOut{Buffer: openflow.NoBuffer, InPort: flow.PortController, Actions: actions, Frame: frame},
					&openflow.PacketOut{Buffer: openflow.NoBuffer, InPort: 3, Actions: actions, Frame: frame})
				send(t, a, frame)
				sent += repeats
			}
		}
		awaitFrames(t, atB, mark, len(tricks)*repeats) // the tricks did move packets

		// What port security refuses reaches neither a neighbour nor the app.
		sw.exchange(ruleForAll(outputTo(flow.PortAll), outputTo(flow.PortController)))
		forged := newMark()
		send(t, a, udpFrame(v4(y), v4(b), forged))
		flush(t, a, b)
		expectNone(t, atB, forged, "a forged frame")
		awaitDrops(t, c.h1, map[string]int{"port-security": repeats})

		secret := newMark()
		send(t, x, udpFrame(v4(x), broadcast, secret))
		converse(t, x, z)
		flush(t, x, y, z)
		for _, victim := range victims {
			expectNone(t, victim, mark, "the hostile tenant's frame")
		}
		everything := openflow.FlowFilter{Table: openflow.AllTables, OutPort: openflow.AnyPort, OutGroup: openflow.AnyGroup}
		var ruleCount, portCount, received int
		for _, m := range sw.exchange(
			&openflow.MultipartRequest{Type: openflow.MultipartPortStats, Port: openflow.AnyPort},
			&openflow.MultipartRequest{Type: openflow.MultipartFlows, Filter: everything},
		) {
			switch m := m.(type) {
			case *openflow.PacketIn:
				if bytes.Contains(m.Frame, forged) || bytes.Contains(m.Frame, secret) {
					t.Errorf("the app was shown %x", m.Frame)
				}
			case *openflow.MultipartReply:
				ruleCount, portCount = ruleCount+len(m.Flows), portCount+len(m.PortStats)
				for _, p := range m.PortStats {
					received += int(p.Received.Bytes)
				}
			}
		}
		// The victim has sent megabytes. The guests' own kernels add a little.
		if own := sent * len(frame); ruleCount != 1 || portCount != 2 || received < own || received > 2*own {
			t.Errorf("the app sees %d rules, %d ports and %d bytes; want 1, 2 and about %d", ruleCount, portCount, received, own)
		}
	})
}

func TestForwardingLoopHarmsNobody(t *testing.T) {
	onBothPaths(t, func(t *testing.T, c *cluster) {
		x, y := guest(t, c.h1, "x", 11), guest(t, c.h2, "y", 12)
		c.apply(t, "neighbour", x, y)
		a, b := guest(t, c.h1, "a", 11), guest(t, c.h2, "b", 12)
		for _, sw := range c.control(t, 2, func(app string) string {
			return switchEach("looping", app, []string{"s1, s2", "s1, s2"}, a, b)
		}) {
			sw.exchange(ruleForAll(outputTo(flow.PortFlood)))
		}

		atB, mark := watch(t, b), newMark()
		send(t, a, udpFrame(v4(a), broadcast, mark))
		awaitFrames(t, atB, mark, repeats)
		flush(t, a, b)
		if got := len(received(t, atB, mark)); got > 2*repeats {
			t.Errorf("%d frames arrived %d times over two links", repeats, got)
		}
		await(t, c.h1, "the loop counted", func(now lab.HostStatus) bool { return now.Drops["hop-limit"] >= repeats })
		expectWords(t, c.weft(t, "trace", "looping/net", "--from", "a", "--to", "b"), "hop-limit")

		frame := udpFrame(v4(a), broadcast, nil)
		stop := repeat(t, func() error { return a.Send(lab.NIC, frame, frame, frame) })
		converse(t, x, y)
		stop()
	})
}
