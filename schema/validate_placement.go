package schema

import "time"

// Bounds on what a document may state about capacity.
const (
	MaxCores     = 1 << 20
	MaxBandwidth = 100 * Tbit
	MaxLatency   = time.Minute

	// A meter holds its rate as 32 bits of kbit/s.
	minGuarantee = Kbit
	maxGuarantee = 4 * Tbit
)

// placements notes which switches are pinned, and checks those that name a node.
func (v *validator) placements() {
	v.pinned = nil
	var nodes claims[string]
	for _, s := range v.doc.Switches {
		if !s.Pinned && s.Node == "" {
			continue
		}
		if v.pinned == nil {
			v.pinned, nodes = map[string]int{}, claims[string]{}
		}
		if v.pinned[s.Name] = 0; s.Node == "" {
			continue
		}
		r := v.problems.about(v.doc, s.Source, "switch", s.Name)
		if err := checkName(s.Node, maxHostNameLength); err != nil {
			r.add("node", "node %.64q %v", s.Node, err)
		} else if first, taken := nodes.take(s.Node, claim{by: r, key: "node"}); taken && v.doc.Spread {
			r.add("node", `node %.64q already has %s, and "spread" allows one a node: choose another, or remove "spread"`, s.Node, first)
		}
	}
}

// guarantee checks what a link asks of its path. It has one only if one of its switches is pinned.
func (v *validator) guarantee(r reporter, g Guarantee, switches ...string) {
	if g == (Guarantee{}) {
		return
	}
	if g.Bandwidth != 0 && (g.Bandwidth < minGuarantee || g.Bandwidth > maxGuarantee) {
		r.add("bandwidth", "a bandwidth of %s is outside the %s to %s that can be enforced", g.Bandwidth, minGuarantee, maxGuarantee)
	}
	r.checkLatency("max_latency", g.MaxLatency)
	for _, name := range switches {
		_, known := v.subnets[name]
		if _, pinned := v.pinned[name]; pinned || !known {
			return
		}
	}
	key := "bandwidth"
	if g.Bandwidth == 0 {
		key = "max_latency"
	}
	r.add(key, `%q needs a path, which only the links of a pinned switch have: add "pinned: true" to switch %.64q`, key, switches[0])
}

func (r reporter) checkCores(cores int) {
	if cores < 0 || cores > MaxCores {
		r.add("cores", "%d cores are outside 0 to %d", cores, MaxCores)
	}
}

func (r reporter) checkLatency(key string, latency time.Duration) {
	if latency < 0 || latency > MaxLatency {
		r.add(key, "a latency of %s is outside 0 to %gs", latency, MaxLatency.Seconds())
	}
}
