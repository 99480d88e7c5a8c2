package fabric

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/cluster"
	"github.com/weftnet/weft/schema"
)

var secret = []byte("shared by the controllers")

// A world is some monitors, with nodes, cables and a store, on a clock that stands still
// while anything can run. A node whose name begins with h is a host. Port pN of a switch
// has the number N.
type world struct {
	*testing.T
	mu sync.Mutex

	fabric  schema.Fabric
	changed chan struct{}
	writes  []schema.Observation
	reads   int
	outage  bool

	leases   schema.Leases
	unlinked bool
	monitors map[int64]*Monitor
	stops    map[int64]func()

	boxes  map[string]*box
	cables map[string][]string // from NODE:PORT
	sent   map[string][][]byte // the probes, likewise
}

// A box is a node.
type box struct {
	id      int64
	name    string
	ports   map[string]string // their problems
	session *Node
	at      int64 // the controller
	stalled bool  // it, or its controller, does nothing
	cabling *hostproto.Cabling
}

// inWorld runs a test with one controller and these nodes, which have yet to connect.
func inWorld(t *testing.T, nodes string, test func(*world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{
			T: t, changed: make(chan struct{}), monitors: map[int64]*Monitor{}, stops: map[int64]func(){},
			boxes: map[string]*box{}, cables: map[string][]string{}, sent: map[string][][]byte{},
		}
		for i, name := range strings.Fields(nodes) {
			b := &box{id: int64(i + 1), name: name, ports: map[string]string{"p1": "", "p2": "", "p3": ""}}
			kind := schema.SwitchNode
			if b.isHost() {
				kind = schema.HostNode
			}
			w.boxes[name] = b
			w.fabric.Nodes = append(w.fabric.Nodes, schema.PhysNode{PhysNodeSpec: schema.PhysNodeSpec{Name: name, Kind: kind}, ID: b.id, State: schema.Unseen})
		}
		w.start(1)
		test(w)
	})
}

func (b *box) isHost() bool { return b.name[0] == 'h' }

// change changes the world, and returns once all that follows at once has happened.
func (w *world) change(f func()) {
	w.mu.Lock()
	f()
	w.mu.Unlock()
	synctest.Wait()
}

func (w *world) pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (w *world) publish() {
	close(w.changed)
	w.changed = make(chan struct{})
}

func (w *world) Cabling(context.Context) (*schema.Fabric, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.reads++
	return &schema.Fabric{Nodes: slices.Clone(w.fabric.Nodes), Links: slices.Clone(w.fabric.Links)}, nil
}

// Observe leaves links to the tests, which look at what was reported.
func (w *world) Observe(_ context.Context, o schema.Observation) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.outage {
		return errors.New("the database is away")
	}
	w.writes = append(w.writes, o)
	for _, seen := range o.Nodes {
		n := &w.fabric.Nodes[seen.ID-1]
		if n.State, n.Problem = schema.Down, seen.Problem; seen.Up {
			n.State = schema.Up
		}
	}
	for _, seen := range o.Ports {
		if e := w.end(w.fabric.Nodes[seen.NodeID-1].Name + ":" + seen.Port); e != nil {
			e.State, e.Problem = findingOf(seen.Problem).state, seen.Problem
		}
	}
	if len(o.Nodes)+len(o.Ports) > 0 {
		w.publish()
	}
	return nil
}

func (w *world) SetPortNumbers(_ context.Context, id int64, numbers schema.PortNumbers) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.outage {
		return errors.New("the database is away")
	}
	w.fabric.Nodes[id-1].PortNumbers = numbers
	return nil
}

func (*world) SetDown(map[int64]string) {}

func (w *world) FabricChanged() <-chan struct{} {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.changed
}

func (w *world) Connected(id int64) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.boxes[w.fabric.Nodes[id-1].Name].session != nil
}

func (w *world) Ping(ctx context.Context, id int64) bool {
	for ; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		w.mu.Lock()
		b := *w.boxes[w.fabric.Nodes[id-1].Name]
		w.mu.Unlock()
		if b.session == nil || !b.stalled {
			return b.session != nil
		}
	}
	return false
}

// A member is one controller's view of the cluster.
type member struct {
	*world
	self int64
}

func (m member) View() *cluster.View {
	m.mu.Lock()
	defer m.mu.Unlock()
	leases := m.leases
	return &cluster.View{Leases: &leases, Self: m.self}
}

func (m member) Linked(int64) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return !m.unlinked
}

func (w *world) start(id int64) {
	m := New(Config{Store: w, Hub: w, Cluster: member{w, id}, Secret: secret, Log: slog.New(slog.DiscardHandler)})
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	w.monitors[id], w.stops[id] = m, func() { cancel(); wg.Wait() }
	w.Cleanup(w.stops[id])
	w.change(func() {
		w.share(append(slices.Clone(w.leases.Controllers), schema.Controller{ID: id}))
		wg.Go(func() { m.Run(ctx) })
	})
}

func (w *world) stop(id int64) {
	w.stops[id]()
	for _, b := range w.boxes {
		if b.at == id {
			w.disconnect(b.name)
		}
	}
	w.change(func() {
		w.share(slices.DeleteFunc(slices.Clone(w.leases.Controllers), func(c schema.Controller) bool { return c.ID == id }))
	})
}

func (w *world) share(controllers []schema.Controller) {
	w.leases.Term++
	if w.leases.Controllers = controllers; len(controllers) > 0 {
		w.leases.Slots[0].Owner = controllers[0].ID
	}
}

func (w *world) connect(controller int64, names ...string) {
	for _, name := range names {
		b, attached := w.boxes[name], make(chan struct{})
		session := w.monitors[controller].Attach(schema.Host{ID: b.id, Name: name}, func(m *hostproto.ControllerMessage) {
			go func() {
				<-attached
				w.take(b, m)
			}()
		})
		w.mu.Lock()
		b.session, b.at = session, controller
		if n := &w.fabric.Nodes[b.id-1]; n.State == schema.Unseen {
			n.State = schema.Up
			w.publish()
		}
		w.mu.Unlock()
		if close(attached); !b.isHost() {
			w.report(b)
		}
	}
	synctest.Wait()
}

func (w *world) disconnect(name string) {
	b := w.boxes[name]
	b.session.Close()
	w.change(func() { b.session, b.at = nil, 0 })
}

// take does what a node does with a message.
func (w *world) take(b *box, m *hostproto.ControllerMessage) {
	w.mu.Lock()
	if c := m.GetCabling(); c != nil {
		b.cabling = c
		w.mu.Unlock()
		w.report(b)
		return
	}
	from, stalled := b.name+":"+m.GetProbe().Port, b.stalled
	w.sent[from] = append(w.sent[from], m.GetProbe().Frame)
	cables := w.cables[from]
	w.mu.Unlock()
	for _, to := range cables {
		if !stalled {
			w.deliver(to, m.GetProbe().Frame)
		}
	}
}

func (w *world) deliver(to string, frame []byte) {
	name, port, _ := strings.Cut(to, ":")
	w.mu.Lock()
	b := *w.boxes[name]
	w.mu.Unlock()
	if b.session != nil && !b.stalled {
		b.session.Receive(&hostproto.HostMessage{Body: &hostproto.HostMessage_Probe{Probe: &hostproto.Probe{Port: port, Frame: frame}}})
	}
}

func (w *world) report(b *box) {
	trunks := &hostproto.Trunks{}
	w.mu.Lock()
	for name, problem := range b.ports {
		if !b.isHost() {
			trunks.Trunks = append(trunks.Trunks, &hostproto.Trunks_Trunk{Name: name, Number: uint32(name[1] - '0'), Problem: problem})
		} else if slices.Contains(b.cabling.GetTrunks(), name) {
			trunks.Trunks = append(trunks.Trunks, &hostproto.Trunks_Trunk{Name: name, Problem: problem})
		}
	}
	session := b.session
	w.mu.Unlock()
	if session != nil {
		session.Receive(&hostproto.HostMessage{Body: &hostproto.HostMessage_Trunks{Trunks: trunks}})
	}
}

func (w *world) setPort(end, problem string) {
	name, port, _ := strings.Cut(end, ":")
	w.change(func() { w.boxes[name].ports[port] = problem })
	w.report(w.boxes[name])
	synctest.Wait()
}

// cable joins ports, each to all the others. It cuts off a port that it gets alone.
func (w *world) cable(ends ...string) {
	w.change(func() {
		for i, end := range ends {
			w.cables[end] = slices.Delete(slices.Clone(ends), i, i+1)
		}
	})
}

func (w *world) addLink(a, b string, declared bool) {
	w.change(func() {
		l := schema.PhysLink{ID: int64(len(w.fabric.Links) + 1), Declared: declared}
		for i, end := range []string{a, b} {
			name, port, _ := strings.Cut(end, ":")
			l.Ends[i] = schema.PhysPort{PhysEnd: schema.PhysEnd{Node: name, Port: port}, NodeID: w.boxes[name].id, State: schema.Unseen}
		}
		w.fabric.Links = append(w.fabric.Links, l)
		w.publish()
	})
}

// join declares a link, and cables it so.
func (w *world) join(a, b string) {
	w.cable(a, b)
	w.addLink(a, b, true)
}

func (w *world) end(name string) *schema.PhysPort {
	for i := range w.fabric.Links {
		for j := range 2 {
			if e := &w.fabric.Links[i].Ends[j]; e.String() == name {
				return e
			}
		}
	}
	return nil
}

// expect checks the store's word on a node or a link's end: its problem, or else its state.
func (w *world) expect(name, want string) {
	w.Helper()
	w.mu.Lock()
	defer w.mu.Unlock()
	var got finding
	if b := w.boxes[name]; b != nil {
		got = finding{w.fabric.Nodes[b.id-1].State, w.fabric.Nodes[b.id-1].Problem}
	} else {
		got = finding{w.end(name).State, w.end(name).Problem}
	}
	if got != (finding{schema.Down, want}) && got != (finding{state: schema.State(want)}) {
		w.Errorf("at %s %s is %v, want %q", time.Now().Format("4:05.00"), name, got, want)
	}
}

// during returns what is written while f runs.
func (w *world) during(f func()) (writes []schema.Observation) {
	w.change(func() { w.writes = nil })
	f()
	w.change(func() { writes = w.writes })
	return writes
}

func (w *world) expectNoWrites(f func()) {
	w.Helper()
	if writes := w.during(f); len(writes) > 0 {
		w.Errorf("it wrote %+v", writes)
	}
}

// expectFound checks which cables have been reported, each as "NODE:PORT NODE:PORT".
func (w *world) expectFound(want ...string) {
	w.Helper()
	w.mu.Lock()
	defer w.mu.Unlock()
	var got []string
	for _, o := range w.writes {
		for _, l := range o.Links {
			got = append(got, fmt.Sprintf("%s:%s %s:%s", w.fabric.Nodes[l[0].NodeID-1].Name, l[0].Port, w.fabric.Nodes[l[1].NodeID-1].Name, l[1].Port))
		}
	}
	if slices.Sort(got); !slices.Equal(slices.Compact(got), want) {
		w.Errorf("it found %q, want %q", got, want)
	}
}

func (w *world) probesOf(end string) (frames [][]byte) {
	w.change(func() { frames, w.sent[end] = w.sent[end], nil })
	return frames
}
