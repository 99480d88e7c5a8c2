package hub

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/time/rate"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/firewall"
)

// How many logged packets a network's log takes, from all hosts together.
const (
	loggedRate  = 100 // a second
	loggedBurst = 200
)

// A packetLog limits the lines about one network's packets. Hub.mu guards it.
type packetLog struct {
	limit   *rate.Limiter // made for the first
	skipped uint64        // since the last line, here or by hosts
}

// admit reports whether a line may be added, and then how many have been skipped before it.
func (l *packetLog) admit(skippedByHost uint64) (skipped uint64, ok bool) {
	if l.limit == nil {
		l.limit = rate.NewLimiter(loggedRate, loggedBurst)
	}
	if l.skipped += skippedByHost; !l.limit.Allow() {
		l.skipped++
		return 0, false
	}
	skipped, l.skipped = l.skipped, 0
	return skipped, true
}

// Logged adds a line about a packet to its network's log, if the port is the host's own.
func (s *Session) Logged(m *hostproto.Logged) {
	h := s.hub
	h.mu.Lock()
	n := s.carried(m.GetNetwork())
	if n == nil {
		h.mu.Unlock()
		return
	}
	view := n.view
	skipped, admitted := n.packetLog.admit(m.Skipped) // which also bounds the searches below
	h.mu.Unlock()
	for i := 0; admitted && i < len(view.Endpoints); i++ {
		if e := &view.Endpoints[i]; e.PortID == m.Port && e.HostID == s.host.id {
			n.log.Note(describeLogged(e.PortName(), m, skipped))
			return
		}
	}
}

func describeLogged(endpoint string, m *hostproto.Logged, skipped uint64) string {
	fate := "allowed"
	if m.Dropped {
		fate = "dropped"
	}
	layer := cmp.Or(oneLine(m.Layer), firewall.LayerName) // an older agent names none
	line := fmt.Sprintf("%s: %s %s %s %s (%s)", layer, endpoint, firewall.Direction(m.Inbound), fate, oneLine(m.Packet), oneLine(m.Origin))
	if skipped > 0 {
		line += fmt.Sprintf("; %d skipped before it", skipped)
	}
	return line
}

// oneLine makes a host's words short and printable.
func oneLine(s string) string {
	const most = 300
	if len(s) > most {
		s = s[:most] + "..."
	}
	return strings.Map(func(r rune) rune {
		if !strconv.IsPrint(r) {
			return '?'
		}
		return r
	}, s)
}
