package topology

import (
	"errors"
	"strings"
	"testing"
	"unicode"

	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/schema/spec"
)

func FuzzGML(f *testing.F) {
	fuzz(f, sample(f, "coast.gml"), `graph [ directed 1 node [ id a label "\"é" LabelGraphics [ text x ] ] node [ id 1 lat 1 lon 2 ]
		edge [ source a target 1 label "2x1-2,5G" dist 9 ] edge [ source 1 target a delay "1ms" bw 3 ] ]`)
}

func FuzzGraphML(f *testing.F) {
	fuzz(f, sample(f, "coast.graphml"), `<graphml><key id="name"><default>x</default></key><graph><node id="a"><graph><node id="b"/></graph></node>
		<hyperedge><endpoint node="a"/><endpoint node="b"/><endpoint node="a"/></hyperedge></graph></graphml>`)
}

// Whatever the input, Read returns a fabric that a spec file can hold, or an error, and
// its messages are safe to print.
func fuzz(f *testing.F, seeds ...string) {
	for _, seed := range seeds {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		fabric, messages, err := Read("f", data, Options{})
		if _, invalid := errors.AsType[schema.Problems](err); invalid {
			t.Fatalf("the fabric is invalid: %v", err)
		} else if err != nil {
			messages = append(messages, err.Error())
		} else if _, err := spec.Parse("f", spec.FabricYAML(fabric)); err != nil {
			t.Fatal(err)
		}
		for _, message := range messages {
			if strings.ContainsFunc(message, unicode.IsControl) {
				t.Errorf("control character in %q", message)
			}
		}
	})
}
