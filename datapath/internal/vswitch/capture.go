package vswitch

import (
	"errors"
	"fmt"
	"time"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/netio"
)

const (
	captureTimeout = 10 * time.Second
	maxCaptures    = 4 // of one port
)

// A capture records a port's interface for as long as someone keeps asking for it.
type capture struct {
	*netio.Recorder
	asked time.Time
}

// capture returns pcap records, and how many frames were lost. The caller holds n.mu.
func (s *Switch) capture(n *network, q *hostproto.Query_Capture) (records []byte, lost uint64, err error) {
	s.control.Lock()
	defer s.control.Unlock()
	p := s.ports[q.Port]
	switch {
	case p == nil || p.network != n:
		return nil, 0, errors.New("the endpoint is not on this host")
	case p.device == nil:
		return nil, 0, errors.New(p.problem)
	case q.First:
		err = s.beginCapture(p, q)
	}
	if err != nil {
		return nil, 0, err
	}
	if p.device == nil || p.device.captures[q.Id] == nil {
		return nil, 0, fmt.Errorf("the capture has ended: the interface was replaced, the agent restarted, or nobody has read it for %v", captureTimeout)
	}
	c := p.device.captures[q.Id]
	if c.asked, records, lost = time.Now(), c.Read(), c.Overflows(); q.Last {
		s.endCapture(p, q.Id)
	}
	return records, lost, nil
}

func (s *Switch) beginCapture(p *port, q *hostproto.Query_Capture) error {
	d := p.device
	switch {
	case q.MostBytes == 0 || q.MostBytes > netio.MaxRecorded:
		return fmt.Errorf("a capture keeps from 1 to %d bytes of a frame", netio.MaxRecorded)
	case d.captures[q.Id] != nil:
		return nil
	case len(d.captures) == maxCaptures:
		return fmt.Errorf("the endpoint has %d captures already: end one", maxCaptures)
	case d.captures == nil:
		d.captures = map[uint64]*capture{}
	}
	recorder, err := netio.OpenRecorder(d.link, int(q.MostBytes))
	if err == nil {
		d.captures[q.Id] = &capture{Recorder: recorder}
		s.refresh(p)
	}
	return err
}

func (s *Switch) endCapture(p *port, id uint64) {
	s.closing.Go(p.device.captures[id].Close)
	delete(p.device.captures, id)
	s.refresh(p)
}

func (s *Switch) endIdleCaptures(p *port, now time.Time) {
	if d := p.device; d != nil {
		for id, c := range d.captures {
			if p.device == d && now.Sub(c.asked) > captureTimeout {
				s.endCapture(p, id)
			}
		}
	}
}
