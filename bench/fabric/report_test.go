package main

import (
	"strings"
	"testing"
)

func TestOneBadRoundMissesATarget(t *testing.T) {
	var r results
	for _, repair := range []float64{20, 201, 30} {
		r.add("switches", repairTime, repair)
		r.add("go", repairTime, 200)
		r.add("switches", linkDrainLoss, 0)
		r.add("go", linkDrainLoss, 0)
		r.add("switches", floodOffered, 300)
		r.add("go", floodOffered, 300)
	}
	var out strings.Builder
	if err := r.report(&out); err != nil {
		t.Fatal(err)
	}
	want := `measure switches go target verdict
		repair of a cut link, ms 30 (20-201) 200 (200-200) 0-200 MISSED on switches
		lost in a link's drain 0 (0-0) 0 (0-0) 0 met
		the flood offered, Mbit/s 300 (300-300) 300 (300-300) - -`
	if strings.Join(strings.Fields(out.String()), " ") != strings.Join(strings.Fields(want), " ") {
		t.Errorf("got\n%s", &out)
	}
}
