package lab

import (
	"fmt"
	"strings"
)

// Fabric returns the document that declares the lab's switches, hosts and wires.
func (l *Lab) Fabric() string {
	var doc strings.Builder
	doc.WriteString("fabric:\n  nodes:\n")
	for _, s := range l.Switches {
		fmt.Fprintf(&doc, "    - {name: %s, kind: switch, dpid: %d}\n", s.Name, s.DPID)
	}
	for _, h := range l.Hosts {
		fmt.Fprintf(&doc, "    - {name: %q, kind: host, underlay: %t}\n", h.Name, !h.NoUnderlay)
	}
	heading := "  links:\n"
	for _, w := range l.Wires {
		if w.Undeclared {
			continue
		}
		a, b := w.Ends[0].String(), w.Ends[1].String()
		if w.Unnamed {
			a, b = w.Ends[0].Name, w.Ends[1].Name
		}
		fmt.Fprintf(&doc, "%s    - {ends: [%q, %q]", heading, a, b)
		if w.Bandwidth > 0 {
			fmt.Fprintf(&doc, ", bandwidth: %s", w.Bandwidth)
		}
		if w.Latency > 0 {
			fmt.Fprintf(&doc, ", latency: %dus", (w.Latency.Nanoseconds()+999)/1000)
		}
		doc.WriteString("}\n")
		heading = ""
	}
	return doc.String()
}
