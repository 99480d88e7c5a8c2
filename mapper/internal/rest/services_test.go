package rest

import (
	"slices"
	"testing"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/hub"
	"github.com/weftnet/weft/schema"
)

func TestWhatCannotCountIsNotBilledAsZero(t *testing.T) {
	billed := &schema.PortServices{Billing: []schema.BillingClass{{Name: "all"}}}
	n := &schema.Network{
		Holders: []schema.Holder{{Host: schema.Host{ID: 1, Name: "n1", DPID: 7}}},
		Endpoints: []schema.Endpoint{
			{PortID: 1, Name: "a", HostID: 1, Host: "n1", Services: billed},
			{PortID: 2, Name: "b", HostID: 2, Host: "h2", Services: billed},
			{PortID: 3, Name: "c", HostID: 2, Host: "h2", Services: billed},
			{PortID: 4, Name: "d", Services: billed},
			{PortID: 5, Name: "unbilled", HostID: 3, Host: "h3", Services: &schema.PortServices{}},
		},
	}
	got := describeBilling(newTally(n, []hub.Answer{{HostID: 1, Host: "n1", Reply: &hostproto.Reply{}}}))
	want := []string{`host "n1" is an OpenFlow switch: ` + portsUncounted, `host "h2" has not enrolled: ` + portsUncounted}
	if len(got.Items) != 4 || !slices.Equal(got.Warnings, want) {
		t.Fatalf("got %+v", got)
	}
	for _, class := range got.Items {
		if class.Counters != nil {
			t.Errorf("%s has the counters %+v", class.Endpoint, class.Counters)
		}
	}
}
