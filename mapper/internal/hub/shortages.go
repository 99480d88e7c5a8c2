package hub

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/weftnet/weft/container/run"
	"github.com/weftnet/weft/mapper/internal/policy"
)

const (
	shortageLasts = time.Minute      // as a problem of the network, after the last sign of it
	shortageEvery = 10 * time.Second // a port's is logged
	// How many lines about them a network's log takes.
	shortageRate  = 1 // a second
	shortageBurst = 20
)

// shortages are the ports of a network that lack source ports, or lately did.
type shortages struct {
	ports map[int64]*shortage
	limit *rate.Limiter
}

type shortage struct {
	problem      string
	seen, logged time.Time
	dropped      uint64 // packets, since it began
	refused      bool   // at its last line
}

// note takes a sign of a shortage: that the store has refused a port more, or that packets have got none.
func (s *shortages) note(log *run.Log, from policy.Sender, refused bool, dropped uint64) {
	if s.ports == nil {
		s.ports, s.limit = map[int64]*shortage{}, rate.NewLimiter(shortageRate, shortageBurst)
	}
	p := s.ports[from.Port]
	if p == nil || p.isOver() {
		p = &shortage{}
		s.ports[from.Port] = p
	}
	nat, has, _ := from.SourceNAT()
	worse := refused && !p.refused || dropped > 0 && p.dropped == 0
	p.seen, p.dropped = time.Now(), p.dropped+dropped
	if p.problem = fmt.Sprintf("source NAT %q: endpoint %q is short of source ports, of which it has %d", nat, from.Name, has); p.dropped > 0 {
		p.problem = fmt.Sprintf("source NAT %q: endpoint %q has exhausted its %d source ports, and %d of its packets got none", nat, from.Name, has, p.dropped)
	}
	if refused {
		p.problem += "; it can get no more: widen the NAT's ports, or raise its max_blocks"
	}
	if (time.Since(p.logged) >= shortageEvery || worse) && s.limit.Allow() {
		p.logged, p.refused = p.seen, refused
		log.Note(p.problem)
	}
}

func (p *shortage) isOver() bool { return time.Since(p.seen) >= shortageLasts }

// prune forgets those that are over, and the ports that have left their NAT.
func (s *shortages) prune(now *policy.Policy) {
	maps.DeleteFunc(s.ports, func(port int64, p *shortage) bool {
		from, _ := now.Sender(port)
		_, _, member := from.SourceNAT()
		return !member || p.isOver()
	})
}

// shortageProblems describes a network's. The caller holds Hub.mu.
func (n *network) shortageProblems() (all []string) {
	if n.needs == nil {
		return nil
	}
	n.needs.prune(n.policy)
	for _, p := range n.needs.ports {
		all = append(all, p.problem)
	}
	slices.Sort(all)
	return all
}
