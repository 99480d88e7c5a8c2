package run

import (
	"fmt"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

const (
	minFrame = 14
	maxFrame = 65535
	// maxHeldBytes bounds the packet-outs that wait for a run of topology events to end.
	maxHeldBytes = 1 << 20
)

// network is what an app sees of its Driver.
type network struct{ d *Driver }

func (n network) Topology() container.Topology {
	n.d.lent = true
	return n.d.known
}

func (n network) Apply(changes ...container.Change) error {
	d, now := n.d, n.d.now()
	if err := d.ctx.Err(); err != nil {
		return err
	}
	if err := d.draft.apply(changes, now); err != nil {
		return err
	}
	for i := range changes {
		switch c := &changes[i]; c.Op {
		case container.OpAddRule:
			d.watch(&c.Rule, now, now)
		case container.OpConfigurePort:
			at, found := findPort(d.known.Ports, container.PortID{Switch: c.Switch, Number: c.Port})
			d.recheck = d.recheck || found && d.known.Ports[at].IsLink()
		}
	}
	return nil
}

func (n network) PacketOut(out container.PacketOut) error {
	d := n.d
	s, err := d.draft.find(out.Switch)
	if err != nil {
		return err
	}
	if err = s.checkPacketOut(&out); err == nil {
		err = d.vet(out.Switch, out.Actions)
	}
	if err != nil {
		return fmt.Errorf("switch %q: packet-out: %w", s.Name, err)
	}
	msg := &hostproto.PacketOut{
		Switch: int64(out.Switch), InPort: uint32(out.InPort), Actions: hostproto.EncodeActions(out.Actions), Frame: clone(out.Frame),
	}
	if d.inRun {
		before := d.heldBytes
		if d.heldBytes += packetOutSize(msg); d.heldBytes <= maxHeldBytes {
			d.held = append(d.held, msg)
		} else if before <= maxHeldBytes {
			d.log("packet-outs were dropped: too many were sent before TopologyChanged returned")
		}
		return nil
	}
	if err := d.flush(); err != nil {
		return err
	}
	d.backend.PacketOut(msg)
	return nil
}

func packetOutSize(out *hostproto.PacketOut) int {
	return len(out.Frame) + partBytes*(1+len(out.Actions))
}

func (s *switchDraft) checkPacketOut(out *container.PacketOut) error {
	switch {
	case len(out.Frame) < minFrame || len(out.Frame) > maxFrame:
		return fmt.Errorf("a frame has %d to %d bytes, not %d", minFrame, maxFrame, len(out.Frame))
	case out.InPort > flow.MaxPort:
		return fmt.Errorf("a frame cannot come from port %v: give a port's number, or zero", out.InPort)
	}
	if err := flow.ValidatePacketOut(out.Actions); err != nil {
		return err
	}
	return s.checkReferences(out.Actions)
}

func (n network) Barrier() error {
	if err := n.d.flush(); err != nil {
		return err
	}
	return n.d.backend.Barrier(n.d.ctx)
}

func (n network) Stats(sw container.SwitchID) (container.Stats, error) { return n.d.Stats(sw) }

func (n network) Logf(format string, args ...any) {
	if n.d.ctx.Err() == nil {
		n.d.log(fmt.Sprintf(format, args...))
	}
}
