package ofswitch

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/openflow"
	"github.com/weftnet/weft/mapper/internal/hub"
	"github.com/weftnet/weft/mapper/internal/relay"
	"github.com/weftnet/weft/mapper/internal/translate"
	"github.com/weftnet/weft/mapper/internal/wake"
	"github.com/weftnet/weft/schema"
)

// A session is one connection of a switch.
type session struct {
	*Server
	ctx     context.Context
	end     func(cause error)
	workers sync.WaitGroup

	conn *conn
	node schema.Host
	link atomic.Pointer[relay.Switch] // set once it drives the switch

	generation generation // of its last claim or beat

	lookups   chan lookup
	tracing   sync.Mutex // one at a time
	reporting sync.Mutex // keeps statuses in order, and ahead of acknowledgements

	// mu is never held across I/O. Messages are queued under it, in the translator's order.
	mu       sync.Mutex
	tables   *translate.Switch
	networks map[int64]*network
	deleted  fences
	requests []*request // oldest first
	ports    map[flow.Port]openflow.Port
	probes   map[string]*rate.Limiter // by port
	status   status
}

// run is the reader. It returns why the session ends.
func (d *session) run(raw net.Conn, plain bool, greeted func()) (err error) {
	var certified []string
	if !plain {
		if raw, certified, err = d.secure(d.ctx, raw); err != nil {
			return err
		}
	}
	d.conn = newConn(raw)
	d.workers.Go(func() { d.end(d.write()) })
	features, err := greet(d.conn)
	if err != nil {
		d.conn.linger(farewell)
		return err
	}
	if d.node, err = d.identify(d.ctx, features.DPID, plain, certified); err != nil {
		return err
	}
	if !d.enter(d.node.ID) {
		return fmt.Errorf("it has %d connections here already: see that no two switches have one datapath id", maxConnections)
	}
	defer d.leave(d.node.ID)
	greeted()

	// Looking first keeps this controller from deposing another cluster's.
	err = d.standBy(func() error {
		node, err := d.identify(d.ctx, features.DPID, plain, certified)
		if err == nil && node != d.node {
			return hub.ErrHostChanged
		} else if err == nil {
			_, err = d.survey(features)
		}
		return err
	})
	if err != nil {
		return err
	}
	defer d.release(d.node.ID)
	if d.conn.master {
		d.workers.Go(d.beat)
	}
	err = d.drive(features)
	d.end(err) // before another connection takes over
	return err
}

func (d *session) drive(features *openflow.FeaturesReply) error {
	found, err := d.survey(features)
	if err != nil {
		return err
	}
	hello, err := d.adopt(found)
	if err != nil {
		return err
	}
	if err := d.Store.ConnectSwitch(d.ctx, d.node.ID, found.plain); err != nil {
		return err
	}
	link, err := d.Relay.AddSwitch(d.ctx, d.end, d.node, hello, d.conn.due, d.dispatch)
	if err != nil {
		return err
	}
	defer link.Close()
	d.link.Store(link)
	wake.Nudge(d.conn.due)
	d.Log.Info("switch connected", "switch", d.node.Name, "from", d.conn.RemoteAddr().String(), "extensions", !found.plain, "networks", len(hello.Networks))
	d.workers.Go(d.watch)
	if d.Mappings != nil {
		d.lookups = make(chan lookup, maxLookups)
		d.workers.Go(d.lookUp)
	}

	d.reportTrunks()
	for _, m := range found.events {
		d.handle(0, m, 0)
	}
	for {
		xid, m, size, err := d.conn.receive()
		if err != nil {
			return err
		} else if deposes(m) {
			return errDeposed
		}
		d.handle(xid, m, size)
	}
}

// write is the writer.
func (d *session) write() error {
	defer context.AfterFunc(d.ctx, func() { wake.Nudge(d.conn.due) })()
	for <-d.conn.due; d.ctx.Err() == nil; <-d.conn.due {
		if link := d.link.Load(); link != nil {
			if err := link.Flush(); err != nil {
				return err
			}
		}
		if err := d.conn.flush(); err != nil {
			return err
		}
	}
	return nil
}

// dispatch takes the controllers' messages. It skips those of a newer one that it does not know.
func (d *session) dispatch(frames []byte) error {
	for len(frames) > 0 {
		const header = 4
		if len(frames) < header || len(frames)-header < int(binary.BigEndian.Uint32(frames)) {
			return errors.New("another controller has sent part of a message")
		}
		end := header + int(binary.BigEndian.Uint32(frames))
		m := &hostproto.ControllerMessage{}
		if err := proto.Unmarshal(frames[header:end], m); err != nil {
			return err
		}
		frames = frames[end:]

		d.mu.Lock()
		switch body := m.Body.(type) {
		case *hostproto.ControllerMessage_Update:
			d.update(body.Update)
		case *hostproto.ControllerMessage_PacketOut:
			d.packetOut(body.PacketOut)
		case *hostproto.ControllerMessage_Query:
			d.query(body.Query)
		case *hostproto.ControllerMessage_Cabling:
			d.mend(d.tables.SetTrunks(body.Cabling.Trunks))
		case *hostproto.ControllerMessage_Probe:
			if out := d.tables.Probe(body.Probe); out != nil {
				d.conn.send(out)
			}
		}
		d.mu.Unlock()
	}
	return nil
}

// handle takes a message of the switch.
func (d *session) handle(xid uint32, m openflow.Message, size int) {
	switch m := m.(type) {
	case *openflow.PacketIn:
		d.packetIn(m)
	case *openflow.BarrierReply:
		d.complete(xid)
	case *openflow.MultipartReply:
		d.takePart(xid, m, size)
	case *openflow.Error:
		d.takeRefusal(xid, m)
	case *openflow.PortStatus:
		d.portStatus(m)
	case *openflow.FlowRemoved:
		d.mu.Lock()
		defer d.mu.Unlock()
		d.mend(d.tables.FlowRemoved(m))
	}
}

// mend sends messages that keep the switch as it should be, and that nobody waits for.
// The caller holds mu.
func (d *session) mend(messages []openflow.Message) {
	if len(messages) == 0 {
		return
	}
	if _, err := d.conn.queue(messages...); err != nil {
		d.end(err) // the next session starts from what the switch holds
	} else if d.conn.waiting() > maxReplyBytes {
		d.end(errors.New("the switch changes faster than it reads"))
	}
	wake.Nudge(d.conn.due)
}

// watch reports counters, and gives up on a switch that answers nothing but echoes.
func (d *session) watch() {
	var oldest *request
	for since := time.Now(); d.pause(time.Second); {
		d.report(true)
		d.mu.Lock()
		if len(d.requests) == 0 {
			oldest = nil
		} else if d.requests[0] != oldest {
			oldest, since = d.requests[0], time.Now()
		} else if time.Since(since) > barrierTimeout {
			d.end(fmt.Errorf("the switch has not answered a barrier in %v", barrierTimeout))
		}
		d.mu.Unlock()
	}
}

func (d *session) pause(length time.Duration) bool { return wake.After(d.ctx, length) }

func (d *session) complain(message string, cause error) {
	d.complaints.warn(d.Log, message, d.conn.RemoteAddr(), cause, "switch", d.node.Name)
}
