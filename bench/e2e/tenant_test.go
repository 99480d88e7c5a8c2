package e2e

import (
	"fmt"
	"slices"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/openflow"
)

// ruleFrom replaces the rule for all that comes in on a port, which is also its cookie.
func ruleFrom(port flow.Port, actions ...openflow.Action) *openflow.FlowMod {
	rule := ruleForAll(actions...)
	rule.Priority, rule.Cookie, rule.Match = 1, uint64(port), openflow.Match{openflow.Basic(openflow.InPort, flow.Uint(uint64(port)))}
	return rule
}

// only returns the messages of one type.
func only[M openflow.Message](messages []openflow.Message) (found []M) {
	for _, m := range messages {
		if m, is := m.(M); is {
			found = append(found, m)
		}
	}
	return found
}

// must is exchange for messages that the switch may not refuse.
func (s *tenantController) must(messages ...openflow.Message) []openflow.Message {
	s.t.Helper()
	answers := s.exchange(messages...)
	for _, refusal := range only[*openflow.Error](answers) {
		s.t.Fatalf("the switch answered %v to %x", refusal.Code, refusal.Data)
	}
	return answers
}

func (s *tenantController) ask(request *openflow.MultipartRequest) *openflow.MultipartReply {
	s.t.Helper()
	return only[*openflow.MultipartReply](s.must(request))[0]
}

// rules returns the switch's rules by cookie.
func (s *tenantController) rules() map[uint64]openflow.FlowStats {
	s.t.Helper()
	everything := openflow.FlowFilter{Table: openflow.AllTables, OutPort: openflow.AnyPort, OutGroup: openflow.AnyGroup}
	rules := map[uint64]openflow.FlowStats{}
	for _, rule := range s.ask(&openflow.MultipartRequest{Type: openflow.MultipartFlows, Filter: everything}).Flows {
		rules[rule.Cookie] = rule
	}
	return rules
}

// awaitCount waits until a rule has counted exactly so many packets.
func (s *tenantController) awaitCount(cookie uint64, packets int) {
	s.t.Helper()
	check(s.t, lab.Until(s.t.Context(), func() error {
		if got := s.rules()[cookie].Counters.Packets; got != uint64(packets) {
			return fmt.Errorf("rule %d has counted %d packets, want %d", cookie, got, packets)
		}
		return nil
	}))
}

// awaitPorts waits until the switch describes some ports as up, or as down.
func (s *tenantController) awaitPorts(up bool, numbers ...flow.Port) {
	s.t.Helper()
	check(s.t, lab.Until(s.t.Context(), func() error {
		ports := s.ask(&openflow.MultipartRequest{Type: openflow.MultipartPorts}).Ports
		for _, number := range numbers {
			if !slices.ContainsFunc(ports, func(p openflow.Port) bool { return p.Number == number && isUp(p) == up }) {
				return fmt.Errorf("want port %d up: %t, have %+v", number, up, ports)
			}
		}
		return nil
	}))
}

func isUp(p openflow.Port) bool { return p.State&openflow.StateLinkDown == 0 }

// news returns what the switch has said unasked since the last call, or the last await.
func (s *tenantController) news() []openflow.Message {
	s.t.Helper()
	s.exchange()
	news := s.unasked
	s.unasked = nil
	return news
}

// awaitNews returns the next messages of one type, once there are at least n.
func awaitNews[M openflow.Message](s *tenantController, n int) (found []M) {
	s.t.Helper()
	check(s.t, lab.Until(s.t.Context(), func() error {
		if found = append(found, only[M](s.news())...); len(found) < n {
			return fmt.Errorf("%d of %d messages of type %T have come", len(found), n, *new(M))
		}
		return nil
	}))
	return found
}

// expectNoNews fails the test if a switch has said anything unasked.
func expectNoNews(switches ...*tenantController) {
	for i, s := range switches {
		s.t.Helper()
		for _, m := range s.news() {
			s.t.Errorf("switch %d told its app %T%+[2]v", i+1, m)
		}
	}
}
