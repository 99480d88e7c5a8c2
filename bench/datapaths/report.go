package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"text/tabwriter"
)

// A quantity is a column of the report.
type quantity struct {
	unit     string
	decimals int
}

var (
	throughput      = quantity{"TCP Gbit/s", 2}
	packetRate      = quantity{"64-byte UDP kpps", 0}
	latency         = quantity{"one-way µs", 1}
	connectRate     = quantity{"1,000 connections/s", 1}
	connectionBytes = quantity{"bytes a connection", 0}
	idleMemory      = quantity{"idle MiB", 1}
	idleCPU         = quantity{"idle % of a core", 2}
	translatedBytes = quantity{"bytes a NAT connection", 0}
	changingGap     = quantity{"longest gap ms, changing", 1}
	sameGap         = quantity{"longest gap ms, unchanged", 1}
	changingLoss    = quantity{"lost, changing", 0}
	sameLoss        = quantity{"lost, unchanged", 0}

	quantities = slices.Concat([]quantity{
		throughput, packetRate, latency, connectRate, connectionBytes, translatedBytes, idleMemory, idleCPU,
		changingGap, sameGap, changingLoss, sameLoss,
	}, cappedTCP.all(), cappedUDP.all())
)

func (q quantity) format(value float64) string { return fmt.Sprintf("%.*f", q.decimals, value) }

// readings are what one run of one path found.
type readings map[quantity]float64

func (r readings) String() string {
	var parts []string
	for _, q := range quantities {
		if value, ok := r[q]; ok {
			parts = append(parts, q.unit+" "+q.format(value))
		}
	}
	return strings.Join(parts, ", ")
}

// A target bounds a path's median: as a ratio to another path's, if it names one.
type target struct {
	path, against string
	quantity      quantity
	relation      string
	bound         float64
}

var targets = append([]target{
	{"weft-ebpf", "vxlan", throughput, "≥", 1.0},
	{"weft-ebpf", "vxlan", packetRate, "≥", 1.2},
	{"weft-ebpf", "vxlan", latency, "≤", 1.0},
	{"weft-go", "ovs", throughput, "≥", 3.0},
	{"weft-go", "ovs", packetRate, "≥", 1.0},
	{"weft-go", "ovs", latency, "≤", 0.8},
	{"weft-ebpf", "vxlan", connectRate, "≥", 1.0},
	{"weft-firewall", "nftables", connectRate, "≥", 0.7},
	{"weft-50k", "nftables", connectRate, "≥", 0.7},
	{"weft-50k", "weft-ebpf", throughput, "≥", 0.95},
	{"weft-50k", "nftables", throughput, "≥", 1.1},
	{"weft-layers", "weft-ebpf", throughput, "≥", 0.95},
	{"weft-layers", "nftables-nat", throughput, "≥", 1.1},
	{"weft-layers", "nftables-nat", connectRate, "≥", 0.7},
	{"weft-ebpf", "", translatedBytes, "<", 400},
	{"weft-go", "", translatedBytes, "<", 400},
	{"weft-ebpf", "", connectionBytes, "<", 400},
	{"weft-go", "", connectionBytes, "<", 400},
	{"weft-ebpf", "", idleMemory, "<", 40},
	{"weft-ebpf", "", idleCPU, "<", 1},
	{"weft-go", "", idleMemory, "<", 40},
	{"weft-go", "", idleCPU, "<", 1},
}, capTargets()...)

func (t target) metBy(value float64) bool {
	switch t.relation {
	case "≥":
		return value >= t.bound
	case "≤":
		return value <= t.bound
	case "1 ±":
		return math.Abs(value-1) <= t.bound
	default:
		return value < t.bound
	}
}

type series struct {
	path     string
	quantity quantity
}

// results hold one value of each series for every round.
type results map[series][]float64

func (r results) add(path string, found readings) {
	for q, value := range found {
		r[series{path, q}] = append(r[series{path, q}], value)
	}
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func (r results) report(paths []path) string {
	columns := slices.DeleteFunc(slices.Clone(quantities), func(q quantity) bool {
		return !slices.ContainsFunc(paths, func(p path) bool { return r[series{p.name, q}] != nil })
	})
	figures := [][]string{{"path"}}
	for _, q := range columns {
		figures[0] = append(figures[0], q.unit)
	}
	for _, p := range paths {
		row := []string{p.name}
		for _, q := range columns {
			cell := "-"
			if values := r[series{p.name, q}]; values != nil {
				cell = fmt.Sprintf("%s (%s-%s)", q.format(median(values)), q.format(slices.Min(values)), q.format(slices.Max(values)))
			}
			row = append(row, cell)
		}
		figures = append(figures, row)
	}

	verdicts := [][]string{{"path", "measure", "result", "target", "verdict"}}
	for _, t := range targets {
		if row := r.judge(t); row != nil {
			verdicts = append(verdicts, row)
		}
	}
	if len(verdicts) == 1 {
		return table(figures)
	}
	return table(figures) + "\n" + table(verdicts)
}

// judge returns a target's row, or nil if what it compares was not measured.
func (r results) judge(t target) []string {
	own, other := r[series{t.path, t.quantity}], r[series{t.against, t.quantity}]
	if own == nil || t.against != "" && other == nil {
		return nil
	}
	value := median(own)
	result, bound := t.quantity.format(value), fmt.Sprintf("%s %g", t.relation, t.bound)
	if t.against != "" {
		value /= median(other)
		result, bound = fmt.Sprintf("%.3f× %s", value, t.against), strings.TrimSuffix(fmt.Sprintf("%s %.2f", t.relation, t.bound), "0")+"×"
	}
	verdict := "MISSED"
	if t.metBy(value) {
		verdict = "met"
	}
	return []string{t.path, t.quantity.unit, result, bound, verdict}
}

func table(rows [][]string) string {
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 3, ' ', 0)
	for _, row := range rows {
		_, _ = fmt.Fprintln(w, strings.Join(row, "\t")) // a strings.Builder never fails
	}
	w.Flush()
	return text.String()
}
