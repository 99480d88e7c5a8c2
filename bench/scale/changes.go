package main

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/weftnet/weft/bench/scale/internal/fleet"
	"github.com/weftnet/weft/bench/scale/internal/workload"
	"github.com/weftnet/weft/mapper/api"
)

// waitMS is the longest that the API waits in one call.
const waitMS = 60_000

// A sample is how long one change took, and how many hosts had to get it.
type sample struct {
	took time.Duration
	told int
}

// A change makes a variant of a network the one in the database, and returns once the hosts have it.
type change func(context.Context, workload.Variant) (sample, error)

// timeChanges times changes to random networks. It undoes each before the next,
// so that the system keeps its size.
func (d *deployment) timeChanges(ctx context.Context, name string, count int, vary func(workload.Network, *rand.Rand) workload.Variant, do, undo change) error {
	if err := sleep(ctx, d.rest); err != nil {
		return err
	}
	random := rand.New(rand.NewPCG(d.spec.Seed, uint64(d.round)))
	return d.measure(ctx, name, d.controllers[:1], func(m *meter) error {
		var took, told []float64
		for range count {
			v := vary(d.workload.Draw(random), random)
			if err := d.hosts.call(ctx, "Expect", v, nil); err != nil {
				return err
			}
			// The controller polls the database, and the last change ended in step with that.
			if err := sleep(ctx, time.Duration(random.Float64()*float64(d.pause))); err != nil {
				return err
			}
			s, err := do(ctx, v)
			if err == nil {
				err = d.hosts.call(ctx, "Expect", workload.Variant{Network: v.Network}, nil)
			}
			if err == nil {
				_, err = undo(ctx, v)
			}
			if err != nil {
				return fmt.Errorf("changing %s: %w", d.workload.Networks[v.Network].FullName(), err)
			}
			took, told = append(took, s.took.Seconds()*1000), append(told, float64(s.told))
		}
		m.headline(medianTime, median(took))
		m.headline(p99Time, percentile(took, 99))
		m.record("longest, ms", percentile(took, 100))
		m.record("hosts told, median", median(told))
		return m.costs(ctx)
	})
}

func (d *deployment) withPort(n workload.Network, random *rand.Rand) workload.Variant {
	return workload.Variant{Network: n.Index, Added: d.workload.DrawPort(n, random)}
}

// addPorts times the API's apply of a network that has one more endpoint.
func (d *deployment) addPorts(ctx context.Context, name string) error {
	return d.timeChanges(ctx, name, d.adds, d.withPort, d.apply, func(ctx context.Context, v workload.Variant) (sample, error) {
		return d.apply(ctx, workload.Variant{Network: v.Network})
	})
}

func (d *deployment) apply(ctx context.Context, v workload.Variant) (sample, error) {
	request := api.ApplyRequest{Files: []api.File{{Name: "network.json", Data: d.document(v)}}, WaitMS: waitMS}
	began := fleet.Now()
	result, err := d.client.Apply(ctx, request)
	if err == nil {
		err = d.converged(ctx, result)
	}
	answered := fleet.Now()
	if err != nil {
		// A host that meets a violation hangs up, so that may be the cause.
		return sample{}, cmp.Or(d.check(ctx), err)
	}
	outcome, err := d.await(ctx)
	if err == nil && outcome.At > answered {
		err = fmt.Errorf("the API said that it was enforced %v before the last host had it", outcome.At-answered)
	}
	return sample{answered - began, outcome.Told}, err
}

// document returns a variant as a spec file.
func (d *deployment) document(v workload.Variant) []byte {
	n := d.workload.Networks[v.Network]
	firewall := func(guarded bool, more string) string {
		if !guarded {
			return ""
		}
		return `, "firewall": {"in": [` + more + `{"allow": "tcp", "port": 22}]}`
	}
	text := fmt.Appendf(nil, `{"tenant": %q, "network": %q, "switches": [{"name": %q, "subnets": [%q]%s}], "endpoints": [`,
		n.Tenant, n.Name, workload.SwitchName, workload.Subnet, firewall(n.Guarded, `{"allow": "icmp"}, `))
	for i, p := range d.workload.PortsOf(v) {
		text = fmt.Appendf(text, `{"name": %q, "switch": %q, "port": %d, "host": %q, "interface": %q, "mac": %q, "ips": [%q]%s},`,
			workload.EndpointName(i), workload.SwitchName, workload.Number(i), workload.HostName(p.Host), p.Interface, n.MAC(i), workload.IP(i), firewall(p.Guarded, ""))
	}
	return append(text[:len(text)-1], "]}"...)
}

// updatePorts times a commit that disables a port.
func (d *deployment) updatePorts(ctx context.Context) error {
	vary := func(n workload.Network, random *rand.Rand) workload.Variant {
		return workload.Variant{Network: n.Index, Disabled: []int{random.IntN(len(n.Ports))}}
	}
	set := func(enabled bool) change {
		return d.commit(func(w *writer, v workload.Variant) {
			w.setEnabled(d.workload.Networks[v.Network], v.Disabled[0], enabled)
		})
	}
	return d.timeChanges(ctx, updating, d.commits, vary, set(false), set(true))
}

// insertEndpoints times a commit that adds an endpoint.
func (d *deployment) insertEndpoints(ctx context.Context) error {
	return d.timeChanges(ctx, inserting, d.commits, d.withPort,
		d.commit(func(w *writer, v workload.Variant) { w.insertEndpoint(d.workload.Networks[v.Network], *v.Added) }),
		d.commit(func(w *writer, v workload.Variant) { w.deleteEndpoint(d.workload.Networks[v.Network]) }))
}

// commit returns a change whose clock starts as its COMMIT is sent.
func (d *deployment) commit(write func(*writer, workload.Variant)) change {
	return func(ctx context.Context, v workload.Variant) (sample, error) {
		var began time.Duration
		err := d.transact(ctx, func(w *writer) {
			write(w, v)
			began = fleet.Now()
		})
		if err != nil {
			return sample{}, err
		}
		outcome, err := d.await(ctx)
		return sample{outcome.At - began, outcome.Told}, err
	}
}
