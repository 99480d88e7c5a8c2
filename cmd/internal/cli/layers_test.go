package cli

import (
	"strings"
	"testing"
	"time"

	"github.com/weftnet/weft/mapper/api"
)

func TestAnEventIsOneLine(t *testing.T) {
	e := api.LayerEvent{Number: 3, Time: time.Unix(0, 0).UTC(), Layer: "vnet", Owner: "o", Table: "hosts", Address: "fd00::2", Endpoint: "a\n\u009b"}
	for asJSON, want := range map[bool]string{
		false: `1970-01-01T00:00:00.000Z layer vnet: table hosts lacks fd00::2, at endpoint a\n\u009b`,
		true:  `{"number":3,"time":"1970-01-01T00:00:00Z","layer":"vnet","owner":"o","table":"hosts","address":"fd00::2","endpoint":"a\n\u009b"}`,
	} {
		var out strings.Builder
		if err := printEvents(&out, []api.LayerEvent{e, e}, asJSON); err != nil || out.String() != want+"\n"+want+"\n" {
			t.Errorf("got %s, %v", &out, err)
		}
	}
}

func TestCellsStayShort(t *testing.T) {
	for rate, want := range map[uint64]string{0: "0bit", 999: "999bit", 333_333_333: "333Mbit", 1_666_666_667: "1.67Gbit", 999_999_999: "1Gbit"} {
		if got := roundRate(rate).String(); got != want {
			t.Errorf("%d bit/s is %s, want %s", rate, got, want)
		}
	}
	if got := listCell(strings.Fields("a b c d e f")); got != "a,b,c,d and 2 more" {
		t.Errorf("got %q", got)
	}
}
