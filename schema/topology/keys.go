package topology

import (
	"fmt"
	"regexp"
	"strings"
)

// A keyMeaning says what becomes of a key's values. The zero value drops them.
type keyMeaning struct {
	attribute attribute
	read      bool
	scale     float64 // of a unit in the key's name, in bit/s or nanoseconds
	unread    string  // the name of a key that only earns a notice
}

var (
	scaledSpeedKey = regexp.MustCompile(`^(?:link)?(?:bandwidth|bw|capacity|speed|(?:bit|data)?rate)(?:in)?([kmgt]?)(?:bps|bits?|bitps|bs)$`)
	scaledDelayKey = regexp.MustCompile(`^(?:link)?(?:latency|delay)(?:in)?(|m|milli|u|micro|n|nano)(?:s|secs?|seconds?)$`)
	speedLikeKey   = regexp.MustCompile(`bandwidth|capacity|speed|throughput|bps|[kmg]bit|^bw|bw$|^(?:link|bit|data)?rate`)
	delayLikeKey   = regexp.MustCompile(`latenc|delay|^rtt`)

	bitsIn        = map[string]float64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
	nanosecondsIn = map[string]float64{"": 1e9, "m": 1e6, "milli": 1e6, "u": 1e3, "micro": 1e3, "n": 1, "nano": 1}
)

// maxKnownKeys bounds the names whose meaning is remembered.
const maxKnownKeys = 1024

// meaningOf takes a key's name as the file writes it.
func (im *importer) meaningOf(name string) keyMeaning {
	m, known := im.meanings[name]
	if !known {
		if m = findMeaning(name); len(im.meanings) < maxKnownKeys {
			im.meanings[name] = m
		}
	}
	return m
}

func findMeaning(name string) keyMeaning {
	folded := fold(strings.NewReplacer("µ", "u", "μ", "u").Replace(name))
	if a, read := attributeNames[folded]; read {
		return keyMeaning{attribute: a, read: true}
	}
	if unit := scaledSpeedKey.FindStringSubmatch(folded); unit != nil {
		return keyMeaning{attribute: attrScaledSpeed, read: true, scale: bitsIn[unit[1]]}
	}
	// "delays" is a plural, where "delay_s" has a unit.
	if unit := scaledDelayKey.FindStringSubmatch(folded); unit != nil && !strings.HasSuffix(strings.ToLower(name), "delays") {
		return keyMeaning{attribute: attrScaledDelay, read: true, scale: nanosecondsIn[unit[1]]}
	}
	switch {
	case delayLikeKey.MatchString(folded):
		return keyMeaning{attribute: attrUnreadDelay, unread: name}
	case speedLikeKey.MatchString(folded):
		return keyMeaning{attribute: attrUnreadSpeed, unread: name}
	}
	return keyMeaning{}
}

// take keeps a key's value. A bare number gets the unit of the key's name.
func (as attributes) take(m keyMeaning, value string) {
	switch {
	case m.unread != "":
		as.set(m.attribute, m.unread)
	case m.read && m.scale != 0:
		if n, bare := number(strings.TrimSpace(value)); bare && n >= 0 && m.attribute == attrScaledSpeed {
			value = fmt.Sprintf("%.0fbit", n*m.scale)
		} else if bare && m.attribute == attrScaledDelay {
			value = fmt.Sprintf("%.0fns", n*m.scale)
		}
		fallthrough
	case m.read:
		as.set(m.attribute, value)
	}
}
