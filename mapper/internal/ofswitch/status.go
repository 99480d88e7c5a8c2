package ofswitch

import (
	"maps"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

// A status is what a session has counted, and last reported. session.mu guards it.
type status struct {
	plain   bool
	changes uint64
	drops   map[string]uint64 // by the controller; the switch's own are in its counters

	reported *hostproto.Status
	problems uint64 // the version of those in reported
}

func (s *status) drop(reason flow.Reason) {
	if s.drops == nil {
		s.drops = map[string]uint64{}
	}
	s.drops[reason.String()]++
}

// report returns once the controllers have been told of the ports' problems as they
// are now, and if asked to count, of the counters too.
func (d *session) report(count bool) {
	d.reporting.Lock()
	defer d.reporting.Unlock()
	d.mu.Lock()
	news := d.newStatus(count)
	d.mu.Unlock()
	if news != nil {
		d.link.Load().Receive(&hostproto.HostMessage{Body: &hostproto.HostMessage_Status{Status: news}})
	}
}

// newStatus returns nil if there is no news.
func (d *session) newStatus(count bool) *hostproto.Status {
	s, last := &d.status, d.status.reported
	problems, version := d.tables.PortProblems()
	if last != nil && version == s.problems &&
		(!count || last.Changes == s.changes && last.Flows == uint64(d.tables.Entries()) && maps.Equal(last.Drops, s.drops)) {
		return nil
	}
	entries := uint64(d.tables.Entries())
	s.problems, s.reported = version, &hostproto.Status{
		Datapath: "openflow", Flows: entries, OffloadedFlows: entries, Changes: s.changes, Drops: maps.Clone(s.drops), PortProblems: maps.Clone(problems),
	}
	if s.plain {
		s.reported.DatapathReason = "it lacks Open vSwitch's extensions"
	}
	return s.reported
}
