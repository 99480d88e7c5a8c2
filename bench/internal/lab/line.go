package lab

import (
	"fmt"
	"strings"

	"github.com/weftnet/weft/schema"
)

// What a Line may have in place of a node's name.
const (
	Anywhere    = ""
	Distributed = "*"
)

// A Line is the network TENANT/net, whose switches s1, s2 and so on lie in a row between
// two guests. Each switch has its number as its datapath id, port 1 towards A and port 2 towards B.
type Line struct {
	Tenant, App string
	A, B        *Guest
	Nodes       []string // where each switch is pinned
	Spread      bool
	Bandwidth   schema.Bandwidth // of each link between switches
}

// Spec returns the network's document.
func (l Line) Spec() string {
	var doc strings.Builder
	fmt.Fprintf(&doc, "tenant: %s\nnetwork: net\nspread: %t\n", l.Tenant, l.Spread)
	if l.App != "" {
		fmt.Fprintf(&doc, "app: %q\n", l.App)
	}
	doc.WriteString("switches:\n")
	for i, node := range l.Nodes {
		fmt.Fprintf(&doc, "  - {name: s%d, dpid: %[1]d, pinned: %t", i+1, node != Distributed)
		if node != Anywhere && node != Distributed {
			fmt.Fprintf(&doc, ", node: %q", node)
		}
		doc.WriteString("}\n")
	}
	fmt.Fprintf(&doc, "endpoints:\n  - {%s, port: 1}\n  - {%s, port: 2}\n", l.A.Endpoint("s1"), l.B.Endpoint(fmt.Sprint("s", len(l.Nodes))))
	heading := "links:\n"
	for n := 1; n < len(l.Nodes); n++ {
		fmt.Fprintf(&doc, `%s  - {ends: ["s%d:2", "s%d:1"]`, heading, n, n+1)
		if l.Bandwidth > 0 {
			fmt.Fprintf(&doc, ", bandwidth: %s", l.Bandwidth)
		}
		doc.WriteString("}\n")
		heading = ""
	}
	return doc.String()
}
