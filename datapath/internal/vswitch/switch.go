// Package vswitch is the switch that an agent embeds. It holds the host's
// networks, binds their interfaces, and forwards what the kernel does not.
//
// Three locks order the work, and are taken in this order. A network's own
// covers what grows with its rules and flows, so no other network waits for that.
// control is held by whatever changes ports or routes, through its netlink calls.
// Workers hold state for reading from the moment they read a batch until they
// have sent it, and a change holds it for writing only while it commits. So a
// packet sees all of an update or none, and once Apply returns, no packet is
// on its way under the old rules and no worker knows of a closed descriptor.
package vswitch

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/bucket"
	"github.com/weftnet/weft/datapath/internal/cache"
	"github.com/weftnet/weft/datapath/internal/conntrack"
	"github.com/weftnet/weft/datapath/internal/health"
	"github.com/weftnet/weft/datapath/internal/netio"
	"github.com/weftnet/weft/datapath/internal/offload"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/pipeline"
	"github.com/weftnet/weft/datapath/internal/police"
	"github.com/weftnet/weft/datapath/internal/shape"
	"github.com/weftnet/weft/datapath/internal/tc"
)

const maxWorkers = 8

// Config says how a switch meets its host.
type Config struct {
	Name     string // of the host
	TunnelIP netip.Addr
	Offload  bool
	Log      *slog.Logger
}

// A Switch forwards one host's packets.
type Switch struct {
	config        Config
	owner         tc.Owner
	tunnel        *netio.Tunnel
	kernel        *offload.Kernel // nil without offload
	noOffload     string          // and why
	connections   conntrack.Table
	meters        police.Table
	checker       *health.Checker
	copier        *netio.Port // nil until a mirror is offloaded
	pooled        sync.Map    // the networks that have pools
	poolAdded     chan struct{}
	events        chan *hostproto.Event
	logged        chan *hostproto.Logged
	workers       []*worker
	changed       chan struct{}
	packetIns     chan *hostproto.PacketIn
	probes        chan *hostproto.Probe
	trunksChanged chan struct{}
	trunkAdded    chan struct{}
	injectors     sync.Pool      // of senders, for packet-outs
	closing       sync.WaitGroup // ports on their way out

	totals    cache.Totals
	forwarded atomic.Uint64

	control  sync.Mutex
	claims   map[string]*port // by interface name
	underlay map[int]bool     // the interfaces that lead to hosts, by index
	deleted  fences
	changes  uint64
	warned   bool // of oversize packets
	cabling  *hostproto.Cabling
	shaper   func() *shape.Shaper
	wired    map[int64]*network // those that have legs here
	// The labels that have a bandwidth, by trunk and network. The zero trunk is the tunnel.
	reserved map[pipeline.Trunk]map[int64][]uint32

	state     sync.RWMutex // changed only with control held too
	networks  map[int64]*network
	ports     map[int64]*port
	labels    map[uint32]*network
	hosts     map[netip.Addr]*host
	legs      map[pipeline.Ingress]*network
	trunks    map[pipeline.Trunk]*trunk
	probers   map[string]*prober // by interface name
	readers   map[int64]reader   // by event
	lastEvent int64
}

type network struct {
	*pipeline.Network
	id                          int64
	cache                       *cache.Cache
	packetIns, logs, rejections *bucket.Bucket
	unlogged                    atomic.Uint64
	misses                      needs[pipeline.Miss]
	scarce                      needs[pipeline.Scarce]

	// Under control.
	name    string
	legs    []*pipeline.Leg
	problem string // why they are not shaped

	mu             sync.Mutex
	version, fence uint64
	app            string // that made its rules
}

// New opens the tunnel and loads the offload. The switch has no networks yet.
func New(config Config) (*Switch, error) {
	if !config.TunnelIP.Is4() || !config.TunnelIP.IsGlobalUnicast() && !config.TunnelIP.IsLoopback() {
		return nil, fmt.Errorf("tunnel address %s is not a unicast IPv4 address", config.TunnelIP)
	}
	s := &Switch{
		config: config, owner: tc.Owner(config.Name), changed: make(chan struct{}, 1),
		packetIns: make(chan *hostproto.PacketIn, maxPacketIns), logged: make(chan *hostproto.Logged, maxLogged), connections: new(conntrack.Memory),
		meters: new(police.Memory), events: make(chan *hostproto.Event, maxEvents), poolAdded: make(chan struct{}, 1),
		networks: map[int64]*network{}, claims: map[string]*port{}, underlay: map[int]bool{},
		ports: map[int64]*port{}, labels: map[uint32]*network{}, hosts: map[netip.Addr]*host{},
		probes: make(chan *hostproto.Probe, maxProbes), trunksChanged: make(chan struct{}, 1), trunkAdded: make(chan struct{}, 1),
		shaper: sync.OnceValue(func() *shape.Shaper { return shape.New(config.Log) }),
		wired:  map[int64]*network{}, legs: map[pipeline.Ingress]*network{}, trunks: map[pipeline.Trunk]*trunk{},
		probers: map[string]*prober{}, readers: map[int64]reader{}, lastEvent: eventStop, reserved: map[pipeline.Trunk]map[int64][]uint32{},
	}
	var err error
	if s.tunnel, err = netio.OpenTunnel(config.TunnelIP, min(runtime.GOMAXPROCS(0), maxWorkers)); err != nil {
		return nil, err
	}
	for i, fd := range s.tunnel.Receivers {
		w, err := newWorker(s, fd, s.tunnel.Express[i])
		if err != nil {
			s.Close()
			return nil, err
		}
		s.workers = append(s.workers, w)
	}
	s.injectors.New = func() any { return newSender(s) }
	s.checker = health.New(s.probe, s.raise)
	s.loadOffload()
	return s, nil
}

func (s *Switch) loadOffload() {
	if !s.config.Offload {
		s.noOffload = "offload is turned off"
		s.tunnel.Coalesce()
		return
	}
	kernel, err := offload.Load(s.config.TunnelIP, s.tunnel.FirstSourcePort)
	if err == nil {
		if err = netio.ProbeTAP(); err == nil {
			s.kernel, s.connections, s.meters, kernel.Copier = kernel, kernel.Connections, kernel.Meters(), s.openCopier
			return
		}
		_ = kernel.Close()
	}
	s.config.Log.Warn("cannot offload; forwarding in Go", "reason", err)
	s.noOffload = err.Error()
	s.tunnel.Coalesce()
}

// Run forwards packets until ctx ends.
func (s *Switch) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, w := range s.workers {
		group.Go(func() error { return w.run(ctx) })
	}
	group.Go(func() error { return s.watch(ctx) })
	group.Go(func() error { s.sweep(ctx); return nil })
	group.Go(func() error { s.checker.Run(ctx); return nil })
	group.Go(func() error { s.sharePools(ctx); return nil })
	group.Go(func() error { s.watchCarriers(ctx); return nil })
	group.Go(func() error {
		ticker := time.NewTicker(time.Second)
		defer ticker.Stop()
		for {
			select {
			case <-ctx.Done():
				return nil
			case now := <-ticker.C:
				s.age(now)
			}
		}
	})
	return group.Wait()
}

// Close releases what the switch opened, once Run has returned. Ports and trunks
// stay sealed and shaped, and offloaded flows go on.
func (s *Switch) Close() {
	for _, p := range s.ports {
		if p.device != nil {
			s.closing.Go(p.device.Close)
		}
	}
	for _, r := range s.readers {
		s.closing.Go(r.Close)
	}
	if s.copier != nil {
		s.closing.Go(s.copier.Close)
	}
	s.closing.Wait()
	for _, w := range s.workers {
		w.close()
	}
	s.tunnel.Close()
	if s.kernel != nil {
		_ = s.kernel.Close()
	}
}

// DetachOrphans stops the programs and the shaping of an earlier agent of this host,
// which no update could reach. Call it before the first Apply.
func (s *Switch) DetachOrphans() error {
	s.shaper()
	return s.owner.Detach()
}

// Drop counts packets as dropped.
func (s *Switch) Drop(reason flow.Reason, packets int) { s.totals.Drops[reason].Add(uint64(packets)) }

// age gathers counters and drops idle flows.
func (s *Switch) age(now time.Time) {
	for _, n := range s.allNetworks() {
		n.cache.Age(now)
		n.misses.forget()
		n.scarce.forget()
	}
	s.control.Lock()
	defer s.control.Unlock()
	defer s.notify()
	lost := s.tunnel.Overflows()
	if s.kernel != nil {
		for reason, packets := range s.kernel.Losses() {
			s.totals.Drops[reason].Add(packets)
		}
	}
	for _, p := range s.ports {
		s.endIdleCaptures(p, now)
		for _, z := range p.zones {
			z.Sample()
		}
		if p.device == nil {
			continue
		}
		if p.device.sampleVitals(); p.device.busy.Swap(false) {
			lost += p.device.Overflows()
		}
	}
	for _, t := range s.trunks {
		if t.device != nil {
			lost += t.device.Overflows() + t.device.Express.Overflows()
		}
	}
	s.totals.Drops[flow.DropQueueFull].Add(lost)
	for _, n := range s.wired {
		if n.problem != "" {
			s.shape(n)
		}
	}
	if !s.warned && s.totals.Drops[flow.DropTooBig].Load() > 0 {
		s.warned = true
		s.config.Log.Warn(fmt.Sprintf("dropping packets that are too big: a guest's MTU must be %d below the underlay's, and no more than a trunk's", packet.VXLANOverhead))
	}
}

func (s *Switch) notify() { signal(s.changed) }

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Changed receives when Status may have something new.
func (s *Switch) Changed() <-chan struct{} { return s.changed }

func (s *Switch) allNetworks() []*network {
	s.control.Lock()
	defer s.control.Unlock()
	return slices.Collect(maps.Values(s.networks))
}

// Networks returns the ids of the networks that the switch holds.
func (s *Switch) Networks() []int64 {
	s.control.Lock()
	defer s.control.Unlock()
	return slices.Sorted(maps.Keys(s.networks))
}

// Status returns the switch's counters and its ports' and networks' problems.
func (s *Switch) Status() *hostproto.Status {
	s.control.Lock()
	defer s.control.Unlock()
	status := &hostproto.Status{
		Datapath: "ebpf", DatapathReason: s.noOffload, Changes: s.changes,
		Packets: s.forwarded.Load(), OffloadedPackets: s.totals.Offloaded.Load(),
		Drops: map[string]uint64{}, PortProblems: map[int64]string{}, NetworkProblems: map[int64]string{},
	}
	if s.kernel == nil {
		status.Datapath = "go"
	}
	for _, n := range s.networks {
		flows, offloaded := n.cache.Len()
		status.Flows += uint64(flows)
		status.OffloadedFlows += uint64(offloaded)
	}
	for reason := range s.totals.Drops {
		if count := s.totals.Drops[reason].Load(); count > 0 {
			status.Drops[flow.Reason(reason).String()] = count
		}
	}
	for id, p := range s.ports {
		if p.problem != "" {
			status.PortProblems[id] = p.problem
		}
	}
	for id, n := range s.wired {
		if n.problem != "" {
			status.NetworkProblems[id] = n.problem
		}
	}
	return status
}
