package mapper_test

import (
	"testing"

	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/mapper/internal/ovstest"
)

func TestALinkIsFoundByEitherSpellingOfItsPort(t *testing.T) {
	t.Parallel()
	b := ovstest.Start(t).Bridge("n1", 1, "p1", "p2", "p3", "p4")
	r := newRig(t, "tcp:127.0.0.1:0")
	r.apply(`fabric:
  nodes: [{name: n1, kind: switch, dpid: 1}, {name: n2, kind: switch, dpid: 2}]
  links: [{ends: ["n1:3", "n2:1"]}, {ends: ["n1:p4", "n2:2"]}]
`)
	b.SetController(r.openFlow())
	for port, want := range map[string]string{"p3": "link n1:3,n2:1", "4": "link n1:p4,n2:2"} {
		link := []api.End{{Node: "n1", Port: port}}
		eventually(t, "a lookup finds the link on "+port, func() bool {
			_, err := r.admin.LookupPhysLink(t.Context(), link)
			return err == nil
		})
		result, err := r.admin.Drain(t.Context(), api.DrainRequest{Link: link, Drained: true})
		if err != nil || result.Subject != want {
			t.Errorf("draining port %s gives %+v, %v", port, result, err)
		}
	}
}
