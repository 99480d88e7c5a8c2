package topology

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/schema/spec"
)

const (
	earthRadius  = 6371                 // km
	perKilometre = 5 * time.Microsecond // light in fibre, at two thirds of its speed in a vacuum
)

// unknownLatency marks a link until [importer.fillLatencies] gives it one.
const unknownLatency time.Duration = -1

// A position is in radians.
type position struct{ latitude, longitude float64 }

// position returns nil for a node that has none.
func (im *importer) position(n *node) *position {
	written := [2]string{n.attributes[attrLatitude], n.attributes[attrLongitude]}
	latitude, ok := number(written[0])
	longitude, both := number(written[1])
	if ok && both && math.Abs(latitude) <= 90 && longitude >= -180 && longitude <= 360 {
		return &position{latitude * math.Pi / 180, longitude * math.Pi / 180}
	}
	if written != [2]string{} {
		im.remark(n.line, "position", "not in degrees of latitude and longitude, not used", fmt.Sprintf("%.32q, %.32q", written[0], written[1]))
	}
	return nil
}

// kilometresTo measures the great circle, by the haversine formula.
func (p *position) kilometresTo(q *position) float64 {
	haversine := func(angle float64) float64 { return math.Pow(math.Sin(angle/2), 2) }
	h := haversine(q.latitude-p.latitude) + math.Cos(p.latitude)*math.Cos(q.latitude)*haversine(q.longitude-p.longitude)
	return 2 * earthRadius * math.Asin(math.Sqrt(min(max(h, 0), 1)))
}

// latency returns what an edge states, or else what its length or its ends' positions imply.
func (im *importer) latency(e *edge, from, to *position) time.Duration {
	if stated := cmp.Or(e.attributes[attrScaledDelay], e.attributes[attrLatency], e.attributes[attrDelay]); stated != "" {
		latency, err := spec.ParseLatency(stated)
		n, bare := number(stated)
		scaled := n * float64(im.LatencyUnit)
		switch {
		case err == nil:
			return latency
		case bare && im.LatencyUnit == 0:
			im.remark(e.line, "delay", "without a unit, not used: give it with --latency-unit", fmt.Sprintf("%.64q", stated))
		case bare && scaled >= 0 && scaled <= float64(schema.MaxLatency):
			return time.Duration(math.Round(scaled))
		default:
			im.remark(e.line, "delay", "not a time such as 5ms of up to a minute, not used", fmt.Sprintf("%.64q", stated))
		}
	} else if key := e.attributes[attrUnreadDelay]; key != "" {
		im.remarkEach(e.line, "link", "with a key that is not read: if it is the latency, name it like latency_ms", fmt.Sprintf("%.64q", key))
	}
	kilometres, ok := number(e.attributes[attrKilometres])
	if !ok || kilometres < 0 || kilometres > float64(schema.MaxLatency/perKilometre) {
		if from == nil || to == nil {
			return unknownLatency
		}
		kilometres = from.kilometresTo(to)
	}
	// Whole microseconds hide the last digits of coordinates, on which programs differ.
	return max(time.Duration(kilometres*float64(perKilometre)).Round(time.Microsecond), time.Microsecond)
}

// fillLatencies takes a link of unknown length for a typical one of its network. Zero
// would draw paths to it, and let it meet any max_latency.
func (im *importer) fillLatencies(links []link) {
	var known []time.Duration
	for _, l := range links {
		if l.latency != unknownLatency {
			known = append(known, l.latency)
		}
	}
	latency, rule := im.Latency, "default"
	if latency == 0 && len(known) > 0 {
		slices.Sort(known)
		latency, rule = known[len(known)/2], "others' median"
	} else if latency == 0 {
		latency = DefaultLatency
	}
	text := fmt.Sprintf("without coordinates at both ends, given the %s latency of %s: --latency changes it", rule, latency)
	for i := range links {
		if l := &links[i]; l.latency == unknownLatency {
			l.latency = latency
			im.remark(l.line, "link", text, l.String())
		}
	}
}
