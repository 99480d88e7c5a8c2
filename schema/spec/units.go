package spec

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strings"
	"time"

	"github.com/weftnet/weft/schema"
)

const (
	aBandwidth = "a bandwidth such as 100Mbit or 2.5Gbit"
	aLatency   = "a time such as 50us or 5ms"
)

// ParseBandwidth reads a bandwidth as a spec file has it, such as 100Mbit or "2.5 Gbps".
func ParseBandwidth(s string) (schema.Bandwidth, error) {
	return parseAlone(s, aBandwidth, parseBandwidth)
}

// ParseLatency reads a latency as a spec file has it, such as 50us or "5 ms".
func ParseLatency(s string) (time.Duration, error) { return parseAlone(s, aLatency, parseLatency) }

func parseAlone[T any](s, want string, convert func(string) (T, error)) (T, error) {
	value, err := convert(strings.TrimSpace(s))
	if errors.Is(err, errForm) {
		return value, fmt.Errorf("expected %s, not %.64q", want, s)
	} else if err != nil {
		return value, fmt.Errorf("%.64q %w", s, err)
	}
	return value, nil
}

var quantityForm = regexp.MustCompile(`^((?:\d[\d,]*\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)[\s\p{Zs}]*([\pL/]*)$`)

// quantity splits s into an exact number and its unit.
func quantity(s string) (number *big.Rat, unit string, err error) {
	parts := quantityForm.FindStringSubmatch(s)
	if parts == nil {
		return nil, "", errForm
	}
	if strings.Contains(parts[1], ",") {
		return nil, "", errors.New("has a comma, which could mark decimals or thousands: write a point, or nothing")
	}
	number, ok := new(big.Rat).SetString(parts[1])
	if !ok {
		return nil, "", errForm
	}
	return number, parts[2], nil
}

// scale returns number times unit to the nearest whole, and whether that is within limit.
func scale[T ~int64](number *big.Rat, unit, limit T) (T, bool) {
	product := new(big.Rat).Mul(number, big.NewRat(int64(unit), 1))
	product.Add(product, big.NewRat(1, 2))
	whole := new(big.Int).Quo(product.Num(), product.Denom())
	return T(whole.Int64()), whole.IsInt64() && T(whole.Int64()) <= limit
}

var bandwidthPrefixes = map[string]schema.Bandwidth{"k": schema.Kbit, "m": schema.Mbit, "g": schema.Gbit, "t": schema.Tbit}

// parseBandwidth takes a small b for bits, as everyone but tc does.
func parseBandwidth(s string) (schema.Bandwidth, error) {
	number, unit, err := quantity(s)
	if err != nil {
		return 0, err
	}
	if number.Sign() == 0 {
		return 0, errors.New("is zero: leave the key out to state none")
	}
	if unit == "" {
		return 0, errors.New("has no unit: add bit, Kbit, Mbit, Gbit or Tbit")
	}
	factor, prefixed := bandwidthPrefixes[strings.ToLower(unit[:1])]
	if prefixed {
		unit = unit[1:]
	} else {
		factor = 1
	}
	base := strings.ToLower(unit)
	for _, perSecond := range []string{"/s", "/sec", "ps"} {
		base = strings.TrimSuffix(base, perSecond)
	}
	switch {
	case base == "bit", base == "bits", base == "b" && unit[0] == 'b', unit == "":
	case base == "b", base == "ib", base == "byte", base == "bytes":
		return 0, errors.New("could be bytes or bits: write bits, as in 100Mbit, at 8 to the byte")
	default:
		return 0, errForm
	}
	bandwidth, ok := scale(number, factor, schema.MaxBandwidth)
	if !ok || bandwidth == 0 {
		return 0, fmt.Errorf("is outside 1bit to %s", schema.MaxBandwidth)
	}
	return bandwidth, nil
}

var timeUnits = map[string]time.Duration{
	"n": time.Nanosecond, "nano": time.Nanosecond,
	"u": time.Microsecond, "\u00b5": time.Microsecond, "\u03bc": time.Microsecond, "micro": time.Microsecond,
	"m": time.Millisecond, "milli": time.Millisecond,
	"": time.Second,
}

func parseLatency(s string) (time.Duration, error) { return parseTime(s, schema.MaxLatency) }

func parseTime(s string, limit time.Duration) (time.Duration, error) {
	number, unit, err := quantity(s)
	switch {
	case err != nil:
		return 0, err
	case unit == "" && number.Sign() == 0:
		return 0, nil
	case unit == "":
		return 0, errors.New("has no unit: add ns, us, ms or s")
	}
	for _, seconds := range []string{"s", "sec", "secs", "second", "seconds"} {
		prefix, found := strings.CutSuffix(strings.ToLower(unit), seconds)
		if factor := timeUnits[prefix]; found && factor != 0 {
			latency, ok := scale(number, factor, limit)
			if !ok {
				return 0, fmt.Errorf("is longer than %gs", limit.Seconds())
			}
			return latency, nil
		}
	}
	return 0, errForm
}

func parseMaxLatency(s string) (time.Duration, error) {
	latency, err := parseLatency(s)
	if err == nil && latency == 0 {
		return 0, errors.New("is zero: give a longer time, or leave the key out for no limit")
	}
	return latency, err
}

// parseInterval also reads minutes and hours, as in 2m, 5 min or 1m30s.
func parseInterval(s string) (time.Duration, error) {
	interval, err := parseTime(s, schema.MaxHealthInterval)
	if errors.Is(err, errForm) {
		if interval, err = time.ParseDuration(longUnits.Replace(s)); err != nil {
			return 0, errForm
		}
	}
	if err == nil && (interval < schema.MinHealthInterval || interval > schema.MaxHealthInterval) {
		return 0, errors.New("is outside 100ms to 1h")
	}
	return interval, err
}

var longUnits = strings.NewReplacer(" ", "", "minutes", "m", "minute", "m", "min", "m", "hours", "h", "hour", "h")

// parseRate reads a bandwidth that a host's meter can hold packets to.
func parseRate(s string) (uint64, error) {
	rate, err := parseBandwidth(s)
	if rate > schema.MaxRate {
		return 0, fmt.Errorf("is above the %s that a host can enforce", schema.MaxRate)
	}
	return uint64(rate), err
}
