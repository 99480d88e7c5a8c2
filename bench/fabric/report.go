package main

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
)

// A quantity is a row of the report.
type quantity struct {
	name        string
	decimals    int
	judged      bool
	least, most float64
}

var (
	nodeDrainLoss  = quantity{"lost in a node's drain", 0, true, 0, 0}
	linkDrainLoss  = quantity{"lost in a link's drain", 0, true, 0, 0}
	repairTime     = quantity{"repair of a cut link, ms", 0, true, 0, 200}
	tcpAlone       = quantity{"TCP alone, % of 100 Mbit/s", 1, true, 90, 105}
	udpAlone       = quantity{"UDP alone, %", 1, true, 90, 105}
	tcpFlooded     = quantity{"TCP beside a flood, %", 1, true, 90, 105}
	udpFlooded     = quantity{"UDP beside a flood, %", 1, true, 90, 105}
	floodOffered   = quantity{name: "the flood offered, Mbit/s"}
	floodDelivered = quantity{name: "the flood delivered, Mbit/s"}
	overflow       = quantity{name: "frames dropped by the wires"}
)

func (q quantity) format(value float64) string { return fmt.Sprintf("%.*f", q.decimals, value) }

// results hold every round's values. Rings and quantities keep the order in which they came.
type results struct {
	rings      []string
	quantities []quantity
	values     map[series][]float64
}

type series struct {
	ring     string
	quantity quantity
}

func (r *results) add(ring string, q quantity, value float64) {
	if r.values == nil {
		r.values = map[series][]float64{}
	}
	if !slices.Contains(r.rings, ring) {
		r.rings = append(r.rings, ring)
	}
	if !slices.Contains(r.quantities, q) {
		r.quantities = append(r.quantities, q)
	}
	r.values[series{ring, q}] = append(r.values[series{ring, q}], value)
}

func (r *results) report(out io.Writer) error {
	table := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	row := func(cells ...string) { _, _ = fmt.Fprintln(table, strings.Join(cells, "\t")) } // Flush reports errors
	row(slices.Concat([]string{"measure"}, r.rings, []string{"target", "verdict"})...)
	for _, q := range r.quantities {
		cells, target, verdict := []string{q.name}, "-", "-"
		var missed []string
		for _, ring := range r.rings {
			values := slices.Sorted(slices.Values(r.values[series{ring, q}]))
			n := len(values)
			cells = append(cells, fmt.Sprintf("%s (%s-%s)", q.format((values[(n-1)/2]+values[n/2])/2), q.format(values[0]), q.format(values[n-1])))
			if values[0] < q.least || values[n-1] > q.most {
				missed = append(missed, ring)
			}
		}
		if q.judged {
			if target, verdict = strings.TrimSuffix(fmt.Sprintf("%g-%g", q.least, q.most), "-0"), "met"; missed != nil {
				verdict = "MISSED on " + strings.Join(missed, ", ")
			}
		}
		row(append(cells, target, verdict)...)
	}
	return table.Flush()
}
