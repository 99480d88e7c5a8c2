package schema

import (
	"fmt"

	"github.com/weftnet/weft/schema/spelling"
)

// maxWarnings is how many warnings one apply lists.
const maxWarnings = 20

// warnings finds what may be a slip but is no mistake, since a host may enrol
// later and a plugin may be pushed later, or a rule may be meant so.
func (w *publication) warnings(plans []*plan) (warnings []string) {
	unlisted := 0
	warn := func(p *plan, text func() string) {
		if len(warnings) == maxWarnings {
			unlisted++
			return
		}
		warnings = append(warnings, p.doc.Tenant+"/"+p.doc.Network+": "+text())
	}
	checked := map[string]bool{"": true}
	for _, p := range plans {
		slip := func(format string, args ...any) { warn(p, func() string { return fmt.Sprintf(format, args...) }) }
		if p.layerSlips(slip); p.layersOnly {
			continue
		}
		if app, _ := ParseApp(p.app); app.Plugin != "" && p.digest == "" {
			warn(p, func() string {
				return fmt.Sprintf(`plugin %q has not been pushed: run "weft app push %s/%s FILE"`, app.Plugin, p.doc.Tenant, app.Plugin)
			})
		}
		p.firewallSlips(func(text string) { warn(p, func() string { return text }) })
		p.balancerSlips(slip)
		for _, e := range p.endpoints {
			if checked[e.Host] {
				continue
			}
			checked[e.Host] = true
			if host := w.hostsByName[e.Host]; host == nil || host.isHost && host.KeyFingerprint == "" {
				warn(p, func() string {
					return fmt.Sprintf("endpoint %q: host %q has not enrolled%s", e.Name, e.Host, w.hostHint(e.Host))
				})
			}
		}
	}
	if unlisted > 0 {
		warnings = append(warnings, fmt.Sprintf("%d more warnings are left out", unlisted))
	}
	return warnings
}

// hostHint suggests an enrolled host or a switch. It looks only at the names that sort near the unknown one,
// so that an apply costs the same however many hosts there are.
func (t *tx) hostHint(unknown string) string {
	const near = `SELECT name, kind = 'switch' OR key_fingerprint IS NOT NULL AS usable FROM phys_nodes WHERE name `
	var name string
	var isUsable bool
	var usable []string
	t.each(into{&name, &isUsable}, func() {
		if isUsable {
			usable = append(usable, name)
		}
	}, `SELECT * FROM (`+near+`< ? ORDER BY name DESC LIMIT 50) a
		UNION ALL SELECT * FROM (`+near+`> ? ORDER BY name LIMIT 50) b ORDER BY 1`, unknown, unknown)
	if nearest, found := spelling.Nearest(unknown, usable); found {
		return fmt.Sprintf(": did you mean %q?", nearest)
	}
	return ""
}
