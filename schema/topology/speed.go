package topology

import (
	"cmp"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"

	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/schema/spec"
)

// bandwidth returns an edge's, from the most exact attribute that gives one.
func (im *importer) bandwidth(e *edge, link string) schema.Bandwidth {
	as := e.attributes
	if raw, ok := number(as[attrSpeedRaw]); ok && inBits(raw) != 0 {
		return inBits(raw)
	}
	speeds := []string{
		as[attrScaledSpeed], strings.TrimSpace(as[attrLinkSpeed] + " " + as[attrSpeedUnits]), as[attrBandwidth], as[attrCapacity], as[attrSpeed],
	}
	for _, stated := range speeds {
		if stated == "" {
			continue
		}
		if b, err := spec.ParseBandwidth(stated); err == nil {
			return b
		}
		n, bare := number(stated)
		if b := inBits(n * float64(im.BandwidthUnit)); bare && b != 0 {
			return b
		} else if bare && n > 0 && im.BandwidthUnit == 0 {
			im.remark(e.line, "speed", "without a unit, not used: give it with --bandwidth-unit", fmt.Sprintf("%.64q", stated))
		}
	}
	if key := as[attrUnreadSpeed]; key != "" {
		im.remarkEach(e.line, "link", "with a key that is not read: if it is the speed, name it like bandwidth_mbps", fmt.Sprintf("%.64q", key))
	}
	for _, text := range append(speeds, as[attrLinkLabel], as[attrLinkType], as[attrLinkNote], as[attrLabel], as[attrDrawnLabel]) {
		if b := speedIn(text); b != 0 {
			im.remarkEach(e.line, "speed", "read from a description", fmt.Sprintf("%.64q is %s", text, b))
			return b
		}
	}
	b := cmp.Or(im.Bandwidth, DefaultBandwidth)
	im.remark(e.line, "link", "without a speed, given the default of "+b.String()+": --bandwidth changes it", link)
	return b
}

// inBits returns zero for a rate that no link can have.
func inBits(rate float64) schema.Bandwidth {
	if rate < 1 || rate > float64(schema.MaxBandwidth) {
		return 0
	}
	return schema.Bandwidth(math.Round(rate))
}

const (
	decimal = `\d+(?:[.,]\d+)?`
	// A rate may be one of a bundle: 2x10G, 8*GbE, STM-1 x 4.
	before = `(?:\b(?P<times>\d{1,3}) ?[xX*×] ?|\b[nN]x|\b)`
	after  = `(?: ?[xX*×] ?(?P<again>\d{1,3}))?\b`
	// Alone, a prefix is a capital, since 100m is a length.
	bitRate = `(?i:[kmgt](?:b(?:its?)?(?:ps|/s|/sec|s)?|(?:ilo|ega|iga|era)bits?|ig|(?:b|ig)?e)|bps|bits?/s)|[kKMG]`
)

var (
	statedRate = regexp.MustCompile(before + `(?:(?P<low>` + decimal + `) ?(?P<lowunit>` + bitRate + `)? ?(?:-|–|~|to) ?)?` +
		`(?P<number>` + decimal + `)[ -]?(?P<unit>` + bitRate + `)` + after)
	namedRate = regexp.MustCompile(before + `(?:(?P<family>(?i:OC|STS|STM|DS|OTU)|T|E)[- ]?(?P<level>\d{1,3})[cC]?|` +
		`(?P<gigabit>GE|(?i:GbE|Gig-?E|Gigabit(?: ?Ethernet)?))|FE|(?i:Fast ?Ethernet))` + after)
	thousands = regexp.MustCompile(`^[1-9]\d{0,2},\d{3}$`)

	// An Ethernet medium starts with its rate: 100GBASE-LR4, 1000BaseT.
	medium = regexp.MustCompile(`(?i)(\d)(?:-?(G)-?)?(?:base(?:-?[a-z]{1,4}\d{0,2})?| base-[a-z]{1,4}\d{0,2})\b`)
	// An interface has a slot and a port, or faces another. With a unit after it, it is a list of rates.
	interfaceName = regexp.MustCompile(`\b(?:(?:[ET]\d|[GF]E|(?i:Gig-?E|(?:Gigabit|Fast) ?Ethernet)) \d+|\d*[A-Za-z][\w-]*\d)(?:/\d+)+(?:[.:]\d+)?` +
		`(?P<unit> ?(?:` + bitRate + `))?\b|\b[Ee](?:th)?\d+ ?(?:to|-|<?->) ?[Ee](?:th)?\d+\b`)
	opticalLevels = regexp.MustCompile(`^(?i:OC|STS|STM)-?\d`)
	// A bare G may be a generation of mobile networks, or a band of Wi-Fi.
	bareG      = regexp.MustCompile(`(?:[\w.,]|\d ?[-–~xX*×] ?)*G\b(?: ?[xX*×] ?\d)?`)
	generation = regexp.MustCompile(`^[345]G$`)
	radio      = regexp.MustCompile(`(?i)\b(?:LTE|GSM|UMTS|GPRS|cellular|mobile|Wi-?Fi|WLAN|2G/3G)\b`)
)

// plainRates spells out the rates of Ethernet media, and blanks what only looks like a rate.
func plainRates(text string) string {
	const blank = ";"
	text = medium.ReplaceAllStringFunc(text, func(found string) string {
		parts := medium.FindStringSubmatch(found)
		return parts[1] + cmp.Or(parts[2], "M") + "bps"
	})
	text = interfaceName.ReplaceAllStringFunc(text, func(found string) string {
		if group := match(interfaceName, found); group == nil || group("unit") != "" || opticalLevels.MatchString(found) {
			return found
		}
		return blank
	})
	onAir := radio.MatchString(text)
	return bareG.ReplaceAllStringFunc(text, func(found string) string {
		if n, bare := number(strings.TrimSuffix(found, "G")); generation.MatchString(found) || onAir && bare && n > 1 && n <= 6 {
			return blank
		}
		return found
	})
}

// carriers has the line rates that are no multiple of their level, in kbit/s.
var carriers = map[string]float64{
	"DS0": 64, "DS1": 1544, "T1": 1544, "DS2": 6312, "T2": 6312, "DS3": 44736, "T3": 44736,
	"E1": 2048, "E2": 8448, "E3": 34368, "E4": 139264,
	"OTU1": 2666057, "OTU2": 10709225, "OTU3": 43018414, "OTU4": 111809974,
}

// speedIn finds the speed in a link's description, or returns zero. Of a range it takes
// the lower end, which is all that can be promised; of "< 10 Gbps", the bound.
func speedIn(text string) schema.Bandwidth {
	if text == "" {
		return 0
	}
	text = plainRates(text)
	if group := match(statedRate, text); group != nil {
		rate := rateOf(group("number"), group("unit"))
		// In "OC-48 - 2.5G", 48 is no lower end.
		if low := rateOf(group("low"), cmp.Or(group("lowunit"), group("unit"))); low > 0 && !namesLevel(text, group("low")) {
			rate = min(rate, low)
		}
		return inBits(rate * bundle(group))
	}
	group := match(namedRate, text)
	if group == nil {
		return 0
	}
	level, _ := strconv.ParseFloat(group("level"), 64)
	var kbit float64
	switch family := strings.ToUpper(group("family")); {
	case family == "OC" || family == "STS":
		kbit = level * 51840
	case family == "STM":
		kbit = level * 155520
	case family != "":
		kbit = carriers[family+group("level")]
	case group("gigabit") != "":
		kbit = 1e6
	default:
		kbit = 1e5
	}
	return inBits(1000 * kbit * bundle(group))
}

func namesLevel(text, digits string) bool {
	group := match(namedRate, text)
	return group != nil && group("level") == digits
}

// match returns a function from a group's name to its text, or nil.
func match(pattern *regexp.Regexp, text string) func(string) string {
	groups := pattern.FindStringSubmatch(text)
	if groups == nil {
		return nil
	}
	return func(name string) string { return groups[pattern.SubexpIndex(name)] }
}

func bundle(group func(string) string) float64 {
	n, _ := strconv.ParseFloat(cmp.Or(group("times"), group("again"), "1"), 64)
	return n
}

// rateOf reads 1,000 Mbps as a thousand, but 2,488 Gbps as less than three.
func rateOf(digits, unit string) float64 {
	power := strings.Index("bkmgt", strings.ToLower(unit[:1]))
	if power < 3 && thousands.MatchString(digits) {
		digits = strings.Replace(digits, ",", "", 1)
	}
	n, _ := number(digits)
	return n * math.Pow10(3*power)
}
