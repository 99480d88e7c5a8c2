package topology

import (
	"html"
	"math"
	"regexp"
	"strconv"
	"strings"

	"github.com/weftnet/weft/schema"
)

type node struct {
	line int
	id   string
	attributes
}

type edge struct {
	line     int
	ends     [2]string // the ids of its source and its target
	directed bool
	attributes
}

// An attribute is something that a file may say about a node or an edge.
type attribute uint8

const (
	attrLabel attribute = iota
	attrDrawnLabel
	attrName
	attrLatitude
	attrLongitude
	attrSpeedRaw // the Topology Zoo's, in bit/s
	attrLinkSpeed
	attrSpeedUnits
	attrLinkLabel
	attrLinkType
	attrLinkNote
	attrBandwidth
	attrCapacity
	attrSpeed
	attrLatency
	attrDelay
	attrKilometres
	attrScaledSpeed // from a key with a unit in its name
	attrScaledDelay
	attrUnreadSpeed // the name of a key that seems to give one, but is not understood
	attrUnreadDelay
)

// attributeNames holds the folded keys that are read.
var attributeNames = map[string]attribute{
	"label": attrLabel, "edgelabel": attrLabel, "name": attrName,
	"latitude": attrLatitude, "lat": attrLatitude,
	"longitude": attrLongitude, "lon": attrLongitude, "lng": attrLongitude, "long": attrLongitude,
	"linkspeedraw": attrSpeedRaw, "linkspeed": attrLinkSpeed, "linkspeedunits": attrSpeedUnits,
	"linklabel": attrLinkLabel, "linktype": attrLinkType, "linknote": attrLinkNote,
	"bandwidth": attrBandwidth, "bw": attrBandwidth, "capacity": attrCapacity, "speed": attrSpeed,
	"latency": attrLatency, "delay": attrDelay,
	"dist": attrKilometres, "lengthkm": attrKilometres, "distancekm": attrKilometres,
}

// maxValueLength is how much of an attribute's value is looked at.
const maxValueLength = 256

type attributes map[attribute]string

// set keeps the first value that says something.
func (as attributes) set(a attribute, value string) {
	value = strings.TrimSpace(value)
	switch value = value[:min(len(value), maxValueLength)]; value {
	case "", "None", "none", "null", "NULL", "NaN", "NAN", "nan", "N/A", "n/a": // but NA and Nan are places
	default:
		if as[a] == "" {
			as[a] = value
		}
	}
}

var typography = strings.NewReplacer(",", ".", "\u2212", "-")

// number reads a finite number, which may have a decimal comma.
func number(text string) (float64, bool) {
	n, err := strconv.ParseFloat(typography.Replace(text), 64)
	return n, err == nil && !math.IsInf(n, 0) && !math.IsNaN(n)
}

var entity = regexp.MustCompile(`&#?\w+;`)

// unescape replaces character entities, but leaves the likes of "Ports&copper" alone.
func unescape(text string) string {
	if !strings.Contains(text, "&") {
		return text
	}
	return entity.ReplaceAllStringFunc(text, html.UnescapeString)
}

func (im *importer) addNode(n node) error {
	switch {
	case n.id == "":
		return im.errorf(n.line, "the node has no id: give it one that no other node has")
	case len(im.nodes) == schema.MaxFabricNodes:
		return im.errorf(n.line, "there are more than the %d nodes that a fabric may have", schema.MaxFabricNodes)
	}
	im.nodes = append(im.nodes, n)
	return nil
}

func (im *importer) addEdge(e edge) error {
	switch {
	case e.ends[0] == "" || e.ends[1] == "":
		return im.errorf(e.line, "the edge lacks its source or its target: give the ids of two nodes")
	case len(im.edges) == schema.MaxFabricLinks:
		return im.errorf(e.line, "there are more than the %d links that a fabric may have", schema.MaxFabricLinks)
	}
	im.edges = append(im.edges, e)
	return nil
}

func (im *importer) secondGraph(line int) error {
	return im.errorf(line, "a second graph starts here: put each in a file of its own")
}
