package vswitch

import (
	"cmp"
	"fmt"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/bucket"
	"github.com/weftnet/weft/datapath/internal/cache"
	"github.com/weftnet/weft/datapath/internal/pipeline"
)

// Apply changes one network, wholly or not at all. When it returns, the
// network's interfaces are bound, and no cache forwards by its old rules.
// Different networks can be changed at the same time.
func (s *Switch) Apply(u *hostproto.Update) error {
	n := s.network(u.Network)
	held := n != nil
	if !held {
		n = s.newNetwork(u.Network)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case u.Fence < n.fence:
		return fmt.Errorf("the update has fence %d, and the network has an owner with fence %d", u.Fence, n.fence)
	case u.Kind == hostproto.Update_KIND_DELTA && (!held || u.Base != n.version):
		return fmt.Errorf("the update builds on version %d, which this host does not hold", u.Base)
	}
	change, err := n.Prepare(u)
	if err == nil {
		err = change.Open()
	}
	if err != nil {
		return err
	}
	n.version, n.fence = u.Version, u.Fence
	if u.Kind == hostproto.Update_KIND_SNAPSHOT && !u.KeepRules {
		n.app = u.App
	}

	s.control.Lock()
	if u.Kind == hostproto.Update_KIND_DELETE {
		s.deleted.keep(n.id, n.fence)
	}
	if n.name = cmp.Or(u.Name, n.name); !change.Empty() {
		s.changes++
	}
	s.holdHosts(hostsOf(change.NewPorts))
	rewired := change.NewWiring != change.OldWiring
	if rewired {
		s.holdLegs(n, change.NewWiring)
	}
	if large := s.commit(n, change, u.Kind != hostproto.Update_KIND_DELETE); large {
		s.control.Unlock()
		n.CommitProgram(change)
		s.control.Lock()
		s.state.Lock() // to wait for the packets that are under the old rules
		n.cache.Outdate()
		s.state.Unlock()
	}
	s.releaseHosts(hostsOf(change.OldPorts))
	if rewired {
		s.releaseLegs(change.OldWiring)
	}
	s.updatePorts(n, change)
	s.control.Unlock()

	if u.Kind == hostproto.Update_KIND_DELETE {
		n.cache.Evict(func(pipeline.Target) bool { return true })
	}
	n.cache.Revalidate()
	change.Close()
	s.notePools(n)
	return nil
}

// ForgetFences starts another database or epoch, in which fences count anew.
func (s *Switch) ForgetFences() {
	s.control.Lock()
	s.deleted = fences{}
	s.control.Unlock()
	for _, n := range s.allNetworks() {
		n.mu.Lock()
		n.fence = 0
		n.mu.Unlock()
	}
}

func (s *Switch) network(id int64) *network {
	s.state.RLock()
	defer s.state.RUnlock()
	return s.networks[id]
}

func (s *Switch) newNetwork(id int64) *network {
	var offload cache.Offload
	if s.kernel != nil {
		offload = s.kernel
	}
	n := &network{Network: pipeline.NewNetwork(), id: id, packetIns: bucket.New(packetInRate, packetInBurst)}
	n.Connections, n.logs, n.rejections = s.connections, bucket.New(logRate, logBurst), bucket.New(rejectRate, rejectBurst)
	n.Meters = s.meters
	n.cache = cache.New(n.Network, offload, &s.totals)
	s.control.Lock()
	defer s.control.Unlock()
	n.fence = s.deleted.of(id)
	return n
}

// maxQuickChange is how many rules can change in a few milliseconds.
const maxQuickChange = 2000

// commit is the one step of an update that holds every network's packets up. It
// leaves the rules of a large change to its caller, with the cache paused.
func (s *Switch) commit(n *network, change *pipeline.Change, stays bool) (large bool) {
	s.state.Lock()
	defer s.state.Unlock()
	if s.networks[n.id] = n; !stays {
		delete(s.networks, n.id)
	}
	if change.Empty() {
		return false
	}
	n.CommitTopology(change)
	if large = change.ProgramSize() > maxQuickChange; large {
		n.cache.Pause()
	} else {
		n.CommitProgram(change)
		n.cache.Outdate()
	}
	for _, label := range change.OldLabels {
		if s.labels[label] == n {
			delete(s.labels, label)
		}
	}
	for _, label := range change.NewLabels {
		if n.ReceivesHere(label) {
			s.labels[label] = n
		}
	}
	if change.NewWiring != change.OldWiring {
		s.commitLegs(n, change)
	}
	return large
}
