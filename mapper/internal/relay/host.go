package relay

import (
	"context"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/fabric"
	"github.com/weftnet/weft/mapper/internal/hub"
	"github.com/weftnet/weft/mapper/internal/relay/peerproto"
	"github.com/weftnet/weft/mapper/internal/wake"
	"github.com/weftnet/weft/schema"
)

// maxWaitingProbes is how many probes may wait for a node that is slow to read.
const maxWaitingProbes = 1024

// A host is a host or a switch that is connected to this controller.
type host struct {
	relay    *Relay
	id       uint64 // of its session, on the links
	identity schema.Host
	send     func(frames []byte) error
	nudge    chan struct{} // for a switch, whose driver does the writing
	local    *hub.Session
	watched  *fabric.Node
	end      func(cause error)
	writers  sync.WaitGroup

	hello *hostproto.Hello // with the newest status; guarded by Relay.mu

	mu      sync.Mutex
	due     bool // something waits to be written
	writing bool // a goroutine is doing that
	closed  bool
	inbox   [][]byte           // frames from other controllers and the monitor
	probes  int                // among those
	owed    map[*uplink]int    // the bytes that each has sent and not had credit for
	askedBy map[uint64]*uplink // by query
}

// AddHost starts the session of a host that has been verified, with the welcome.
// The caller must then call read, which returns when the session has ended. end
// must end ctx, and ctx's end must close the connection.
func (r *Relay) AddHost(ctx context.Context, end func(cause error), conn *hostproto.Conn, identity schema.Host, hello *hostproto.Hello, welcome *hostproto.Welcome) (read func()) {
	h := &host{relay: r, identity: identity, send: conn.SendFrames, end: end, hello: hello, due: true, writing: true}
	first, _ := hostproto.AppendFrame(nil, &hostproto.ControllerMessage{Body: &hostproto.ControllerMessage_Welcome{Welcome: welcome}})
	h.inbox = [][]byte{first}
	if err := h.open(ctx); err != nil {
		end(err)
		return func() {}
	}
	h.writers.Go(h.write)
	return func() {
		end(h.read(ctx, conn))
		h.close()
	}
}

func (h *host) open(ctx context.Context) error {
	r := h.relay
	h.local = r.hub.Connect(h.identity, h.hello, hub.Route{Controller: r.name, Wake: h.wake, End: h.end})
	// A change since the host was verified found no session to end.
	if err := h.local.Check(ctx); err != nil {
		h.local.Close()
		return err
	}
	r.add(h)
	h.watched = r.monitor.Attach(h.identity, h.fromMonitor)
	return nil
}

func (h *host) close() {
	h.relay.remove(h)
	h.local.Close()
	h.watched.Close()
	h.mu.Lock()
	h.closed = true
	h.mu.Unlock()
	h.writers.Wait()
}

func (r *Relay) add(h *host) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.serial++
	h.id, r.hosts[r.serial] = r.serial, h
	for _, l := range r.uplinks {
		l.open(h)
	}
}

func (r *Relay) remove(h *host) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.hosts, h.id)
	if r.life.Err() != nil {
		return // the controller is stopping: when the link ends, the others expect the host back
	}
	for _, l := range r.uplinks {
		l.send(&peerproto.Up{Session: h.id, Body: &peerproto.Up_Closed{Closed: true}})
	}
}

// wake has what is waiting written. Most hosts are idle, and have no goroutine for that.
func (h *host) wake() {
	if h.nudge != nil {
		wake.Nudge(h.nudge)
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.due = true; !h.writing && !h.closed {
		h.writing = true
		h.writers.Go(h.write)
	}
}

func (h *host) write() {
	for {
		h.mu.Lock()
		due := h.due
		h.writing, h.due = due, false
		h.mu.Unlock()
		if !due {
			return
		}
		if err := h.flush(); err != nil {
			h.end(err)
			return
		}
	}
}

// flush makes one write, of what other controllers have sent and then the hub's own.
func (h *host) flush() error {
	h.relay.encoders <- struct{}{}
	buffer := buffers.Get().(*[]byte)
	defer putBuffer(buffer)
	var credits map[*uplink]int
	h.mu.Lock()
	for _, frame := range h.inbox {
		*buffer = append(*buffer, frame...)
	}
	h.inbox, h.probes = nil, 0
	for l, bytes := range h.owed {
		if bytes >= creditBytes/2 {
			if delete(h.owed, l); credits == nil {
				credits = map[*uplink]int{}
			}
			credits[l] = bytes
		}
	}
	h.mu.Unlock()

	for full, more := len(*buffer)+batchBytes, true; more; {
		if len(*buffer) >= full {
			h.wake()
			break
		}
		*buffer, _, more = h.local.AppendNext(*buffer)
	}
	<-h.relay.encoders

	err := h.send(*buffer)
	for l, bytes := range credits {
		l.send(&peerproto.Up{Session: h.id, Body: &peerproto.Up_Credit{Credit: uint32(bytes)}})
	}
	return err
}

// deliver queues another controller's message, unless that has lost the network.
func (h *host) deliver(from *uplink, m *peerproto.ToHost) {
	defer h.wake()
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.owed == nil {
		h.owed, h.askedBy = map[*uplink]int{}, map[uint64]*uplink{}
	}
	h.owed[from] += len(m.Frame)
	if m.Fence < h.relay.cluster.View().Of(m.Network).Fence {
		return
	}
	if h.inbox = append(h.inbox, m.Frame); m.Query != 0 {
		h.askedBy[m.Query] = from
	}
}

// fromMonitor queues the cabling or a probe.
func (h *host) fromMonitor(m *hostproto.ControllerMessage) {
	frame, err := hostproto.AppendFrame(nil, m)
	if err != nil {
		h.relay.log.Error("cannot encode a message about the fabric", "node", h.identity.Name, "error", err)
		return
	}
	defer h.wake()
	h.mu.Lock()
	defer h.mu.Unlock()
	if m.GetProbe() != nil {
		if h.probes++; h.probes > maxWaitingProbes {
			return
		}
	}
	h.inbox = append(h.inbox, frame)
}

// forget drops what the host has to do with a link that has ended.
func (h *host) forget(l *uplink) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.owed, l)
	for query, asker := range h.askedBy {
		if asker == l {
			delete(h.askedBy, query)
		}
	}
}

func (h *host) read(ctx context.Context, conn *hostproto.Conn) error {
	for {
		encoded, err := conn.ReceiveEncoded()
		if err != nil {
			return err
		}
		m := &hostproto.HostMessage{}
		if err := proto.Unmarshal(encoded, m); err != nil {
			return err
		}
		h.receive(ctx, m, encoded)
	}
}

// receive passes on a message, whose encoding is nil if it has had none yet.
func (h *host) receive(ctx context.Context, m *hostproto.HostMessage, encoded []byte) {
	if m.GetTrunks() != nil || m.GetProbe() != nil {
		h.watched.Receive(m)
		return
	}
	local, others := h.route(m)
	if encoded == nil && len(others) > 0 {
		var err error
		if encoded, err = proto.Marshal(m); err != nil {
			h.end(err)
			return
		}
	}
	if local {
		h.local.Receive(m)
	}
	for _, l := range others {
		// A packet-in or a logged packet can be spared, and an event is repeated. For the rest the host waits, and the others do not.
		if m.GetPacketIn() == nil && m.GetLogged() == nil && m.GetEvent() == nil && l.awaitRoom(ctx) || l.hasRoom() {
			l.send(&peerproto.Up{Session: h.id, Body: &peerproto.Up_FromHost{FromHost: encoded}})
		}
	}
}

// route says whom a host's message is for.
func (h *host) route(m *hostproto.HostMessage) (local bool, others []*uplink) {
	r := h.relay
	var network int64
	switch body := m.Body.(type) {
	case *hostproto.HostMessage_Ack:
		network = body.Ack.Network
	case *hostproto.HostMessage_PacketIn:
		network = body.PacketIn.Network
	case *hostproto.HostMessage_Logged:
		network = body.Logged.Network
	case *hostproto.HostMessage_Event:
		network = body.Event.Network
	case *hostproto.HostMessage_Reply:
		h.mu.Lock()
		defer h.mu.Unlock()
		asker := h.askedBy[body.Reply.Id]
		if asker == nil {
			return true, nil
		}
		if !body.Reply.More || body.Reply.Error != "" {
			delete(h.askedBy, body.Reply.Id)
		}
		return false, []*uplink{asker}
	case *hostproto.HostMessage_Status:
		r.mu.Lock()
		defer r.mu.Unlock()
		h.hello = &hostproto.Hello{TunnelIp: h.hello.TunnelIp, Networks: h.hello.Networks, Status: body.Status}
		for _, l := range r.uplinks {
			others = append(others, l)
		}
		return true, others
	default:
		return false, nil // from a newer agent
	}

	view := r.cluster.View()
	owner := view.Of(network).Owner
	if owner == view.Self {
		return true, nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if l := r.uplinks[owner]; l != nil {
		others = append(others, l)
	}
	return false, others
}
