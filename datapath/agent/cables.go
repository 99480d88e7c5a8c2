package agent

import (
	"context"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/hostproto"
)

// cable takes the controller's word on the trunks, and answers with how they stand.
func (s *session) cable(c *hostproto.Cabling) {
	s.sw.SetCabling(c)
	s.listTrunks(len(c.Trunks) > 0)
}

// listTrunks sends the trunks if they are news, or if it is asked to anyway.
func (s *session) listTrunks(anyway bool) {
	s.listing.Lock()
	defer s.listing.Unlock()
	if now := s.sw.Trunks(); anyway || !proto.Equal(now, s.listed) {
		s.listed = now
		s.send(&hostproto.HostMessage{Body: &hostproto.HostMessage_Trunks{Trunks: now}})
	}
}

// reportCables sends the trunks whenever they change, and the probes that arrive.
func (s *session) reportCables(ctx context.Context) {
	for len(s.sw.Probes()) > 0 {
		<-s.sw.Probes() // they would vouch for a link that may be cut by now
	}
	s.listTrunks(false)
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.sw.TrunksChanged():
			s.listTrunks(false)
		case probe := <-s.sw.Probes():
			s.send(&hostproto.HostMessage{Body: &hostproto.HostMessage_Probe{Probe: probe}})
		}
	}
}
