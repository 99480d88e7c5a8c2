package mapper_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/mapper/internal/policy"
)

func TestEventsReachTheStoreThroughAnyController(t *testing.T) {
	first, second, name := twoOwners(t)
	h1 := first.join(1)
	eventually(t, "the owner knows h1", func() bool { return second.hosts()[0].Connected })
	second.enforce(second.apply(`{tenant: t, network: ` + name + `, switches: [{name: s, subnets: [10.9.0.0/24]}],
  load_balancers: [{name: web, address: 10.9.0.100, port: 80, health: true, backends: [a]}],
  source_nats: [{name: out, address: 10.9.0.200, block: 10, max_blocks: 2}],
  endpoints: [{name: a, switch: s, host: h1, source_nat: out}]}`))

	// held returns the port as h1 has it.
	held := func() (event *hostproto.Event, healthy bool, sourcePorts uint32) {
		h1.with(func() {
			for id, n := range h1.networks {
				for _, p := range n.ports {
					event, healthy = &hostproto.Event{Network: id, Port: p.Id}, p.Attachment.Checks[0].Healthy
					i := slices.IndexFunc(p.Attachment.Layers, func(l *hostproto.Layer) bool { return l.Name == policy.SourceNATLayer })
					rules := p.Attachment.Layers[i].Groups[1].Out
					for _, block := range rules[slices.IndexFunc(rules, (*hostproto.LayerRule).GetGivesPorts)].SourcePorts {
						sourcePorts += block&0xffff - block>>16 + 1
					}
				}
			}
		})
		return event, healthy, sourcePorts
	}
	send := func(e *hostproto.Event) {
		h1.send(&hostproto.HostMessage{Body: &hostproto.HostMessage_Event{Event: e}})
	}

	eventually(t, "the backend is unhealthy", func() bool {
		event, healthy, _ := held()
		event.Body = &hostproto.Event_Health_{Health: &hostproto.Event_Health{Check: "web", Problem: "no answer"}}
		send(event)
		return !healthy
	})
	eventually(t, "the port has all its blocks, and is refused another", func() bool {
		event, _, ports := held()
		event.Body = &hostproto.Event_Scarce_{Scarce: &hostproto.Event_Scarce{Layer: policy.SourceNATLayer, Ports: ports}}
		send(event)
		return ports == 20 && slices.ContainsFunc(second.networks(), func(n api.Network) bool {
			return n.State == api.StateDegraded && strings.Contains(n.Problem, "of which it has 20; it can get no more")
		})
	})
}
