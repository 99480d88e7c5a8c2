package main

import (
	"context"
	"errors"
	"time"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/schema"
)

const (
	reservation  = 100 * schema.Mbit
	datagramSize = 1400
	warmUp       = 500 * time.Millisecond
)

// during sends 2,000 datagrams a second each way between acme's guests, from before an
// event until after it. The tally is of both ways, with the longer gap.
func (r *ring) during(ctx context.Context, event func() error) (sum lab.Tally, err error) {
	var both []*lab.Pulse
	for _, way := range [][2]*lab.Guest{{r.acme.A, r.acme.B}, {r.acme.B, r.acme.A}} {
		p, err := lab.StartPulse(way[0].Namespace, way[1].Namespace, way[1].IPv4, lab.Pace{Interval: 500 * time.Microsecond, Size: 64})
		if err != nil {
			return sum, err
		}
		defer p.Close()
		both = append(both, p)
	}
	advance := func() error { return errors.Join(both[0].Advance(ctx, 500), both[1].Advance(ctx, 500)) }
	for _, step := range []func() error{advance, event, advance} {
		if err := step(); err != nil {
			return sum, err
		}
	}
	for _, p := range both {
		last, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
		tally, _ := p.Finish(last) // the tally tells of every loss
		cancel()
		sum.Sent, sum.Received, sum.Gap = sum.Sent+tally.Sent, sum.Received+tally.Received, max(sum.Gap, tally.Gap)
	}
	return sum, nil
}

func (r *ring) measureDrain(ctx context.Context) error {
	for _, q := range []quantity{nodeDrainLoss, linkDrainLoss} {
		w, err := r.firstWire(ctx)
		if err != nil {
			return err
		}
		kind, name := "link", w.Ends[0].String()
		if q == nodeDrainLoss {
			if kind, name = "node", w.Ends[0].Name; name == r.nodes[0].Name {
				name = w.Ends[1].Name
			}
		}
		tally, err := r.during(ctx, func() error {
			_, err := r.Weft(ctx, "drain", kind, name)
			return err
		})
		if err != nil {
			return err
		}
		r.record(q, float64(tally.Lost()))
		if _, err := r.Weft(ctx, "undrain", kind, name); err != nil {
			return err
		}
	}
	return nil
}

func (r *ring) measureCut(ctx context.Context) error {
	w, err := r.firstWire(ctx)
	if err != nil {
		return err
	}
	tally, err := r.during(ctx, w.Cut)
	if err != nil {
		return err
	}
	r.record(repairTime, float64(tally.Gap)/float64(time.Millisecond))
	return errors.Join(w.Mend(), r.AwaitFabric(ctx))
}

// measureBandwidth puts both tenants on the first two wires, which are as slow as they are declared.
func (r *ring) measureBandwidth(ctx context.Context) error {
	other := r.nodes[3].Name
	if _, err := r.Weft(ctx, "drain", "node", other); err != nil {
		return err
	}
	reserved := r.acme
	reserved.Bandwidth = reservation
	if err := errors.Join(r.Wires[0].Limit(r.cable), r.Wires[1].Limit(r.cable), r.Apply(ctx, r.Fabric(), reserved.Spec())); err != nil {
		return err
	}
	if err := r.measureRates(ctx, tcpAlone, udpAlone); err != nil {
		return err
	}

	flood, err := lab.StartPulse(r.globex.A.Namespace, r.globex.B.Namespace, r.globex.B.IPv4, lab.AtRate(r.cable*3/2, datagramSize))
	if err != nil {
		return err
	}
	defer flood.Close()
	began := time.Now()
	if err := r.measureRates(ctx, tcpFlooded, udpFlooded); err != nil {
		return err
	}
	flood.Close()
	tally, megabits := flood.Tally(), 8*datagramSize/time.Since(began).Seconds()/1e6
	r.record(floodOffered, float64(tally.Sent)*megabits)
	r.record(floodDelivered, float64(tally.Received)*megabits)
	first, err1 := r.Wires[0].Overflow()
	second, err2 := r.Wires[1].Overflow()
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	r.record(overflow, float64(first+second))

	_, err = r.Weft(ctx, "undrain", "node", other)
	return errors.Join(err, r.Wires[0].Limit(0), r.Wires[1].Limit(0), r.Apply(ctx, r.Fabric(), r.acme.Spec()))
}

// measureRates records the payload that acme's second guest receives.
func (r *ring) measureRates(ctx context.Context, tcp, udp quantity) error {
	a, b := r.acme.A, r.acme.B
	rate := func(q quantity, bytes func() int64) {
		sleep(ctx, warmUp)
		began, before := time.Now(), bytes()
		sleep(ctx, r.length)
		r.record(q, 100*float64(8*(bytes()-before))/time.Since(began).Seconds()/float64(reservation))
	}
	stream, err := lab.StartStream(ctx, a.Namespace, b.Namespace, b.IPv4, 0)
	if err != nil {
		return err
	}
	if err = stream.UseCongestionControl(r.congestion); err == nil {
		rate(tcp, stream.Received)
	}
	if stream.Abort(); err != nil {
		return err
	}

	datagrams, err := lab.StartPulse(a.Namespace, b.Namespace, b.IPv4, lab.AtRate(reservation*3/2, datagramSize))
	if err != nil {
		return err
	}
	defer datagrams.Close()
	rate(udp, func() int64 { return int64(datagrams.Tally().Received) * datagramSize })
	return ctx.Err()
}
