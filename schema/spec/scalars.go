package spec

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v4"

	"github.com/weftnet/weft/schema"
)

// errForm says that a scalar does not have the form that its key calls for.
var errForm = errors.New("wrong form")

const aDPID = "a datapath id such as 17, 0x11 or 00:00:00:00:00:00:00:11"

var (
	portRange  = fmt.Sprintf("a number from 1 to %d", uint32(schema.MaxPortNumber))
	coresRange = fmt.Sprintf("a whole number from 0 to %d", schema.MaxCores)
)

// scalar returns a value as it was written. want says what the key calls for.
func (r *reader) scalar(e entry, want string) (string, bool) {
	if e.value.Kind != yaml.ScalarNode || len(e.value.Value) > maxScalarLength {
		r.mismatch(e, want)
		return "", false
	}
	return strings.TrimSpace(e.value.Value), true
}

func (r *reader) mismatch(e entry, want string) {
	r.report(e.line, "%s: expected %s, not %s", e.key, want, describe(e.value))
}

// parse converts a scalar, or reports why it cannot and returns the zero value.
func parse[T any](r *reader, e entry, want string, convert func(string) (T, error)) (zero T) {
	text, ok := r.scalar(e, want)
	if !ok {
		return zero
	}
	value, err := convert(text)
	switch {
	case err == nil:
		return value
	case errors.Is(err, errForm):
		r.mismatch(e, want)
	default:
		r.report(e.line, "%s: %.64q %v", e.key, text, err)
	}
	return zero
}

func parseBool(s string) (bool, error) {
	switch strings.ToLower(s) {
	case "true", "yes", "on":
		return true, nil
	case "false", "no", "off":
		return false, nil
	}
	return false, errForm
}

func (r *reader) flag(e entry) bool { return parse(r, e, "true or false", parseBool) }

// number reads a whole number from least to most.
func number[T ~int | ~uint8 | ~uint16 | ~uint32](r *reader, e entry, least, most T) T {
	return parse(r, e, fmt.Sprintf("a number from %d to %d", least, most), func(s string) (T, error) {
		n, err := strconv.ParseUint(strings.TrimSuffix(s, ".0"), 10, 32)
		if err != nil || n < uint64(least) || n > uint64(most) {
			return 0, errForm
		}
		return T(n), nil
	})
}

// parseFalse reads a key whose default is true.
func parseFalse(s string) (bool, error) {
	value, err := parseBool(s)
	return !value, err
}

// parsePort reads decimal digits, so 010 is ten. Some JSON writers add ".0".
func parsePort(s string) (uint32, error) {
	n, err := strconv.ParseUint(strings.TrimSuffix(s, ".0"), 10, 32)
	if err != nil || n == 0 || n > schema.MaxPortNumber {
		return 0, errForm
	}
	return uint32(n), nil
}

func parseCores(s string) (int, error) {
	n, err := strconv.ParseUint(strings.TrimSuffix(s, ".0"), 10, 32)
	if err != nil || n > schema.MaxCores {
		return 0, errForm
	}
	return int(n), nil
}

// parseEnd reads SWITCH or SWITCH:PORT.
func parseEnd(s string) (schema.EndSpec, error) {
	name, number, numbered := strings.Cut(s, ":")
	end := schema.EndSpec{Switch: strings.TrimSpace(name)}
	if end.Switch == "" {
		return end, errForm
	}
	if numbered {
		var err error
		if end.Port, err = parsePort(strings.TrimSpace(number)); err != nil {
			return end, errors.New("has a port that is not " + portRange)
		}
	}
	return end, nil
}

// parsePortRef reads ENDPOINT or ENDPOINT:PORT.
func parsePortRef(s string) (schema.PortRef, error) {
	if _, err := netip.ParseAddrPort(s); err == nil || strings.Contains(s, "::") {
		return schema.PortRef{}, errors.New("is an address: give an endpoint's name")
	}
	end, err := parseEnd(s)
	if err != nil && !errors.Is(err, errForm) || end.Port > schema.MaxEndpointPorts {
		return schema.PortRef{}, fmt.Errorf("does not end in one of the endpoint's own ports, which count from 1 to at most %d", schema.MaxEndpointPorts)
	}
	return schema.PortRef{Endpoint: end.Switch, Number: end.Port}, err
}

// parseDPID reads decimal digits, hex digits after 0x, or eight or six bytes with
// colons between them.
func parseDPID(s string) (uint64, error) {
	digits, base := strings.TrimSuffix(s, ".0"), 10
	if hex, found := strings.CutPrefix(strings.ToLower(s), "0x"); found {
		digits, base = hex, 16
	} else if b, err := net.ParseMAC(s); err == nil && strings.Contains(s, ":") && len(b) <= 8 {
		digits, base = strings.ReplaceAll(s, ":", ""), 16
	} else if n, err := strconv.ParseUint(s, 16, 64); err == nil && len(s) == 16 && s[0] == '0' && n > 9 {
		// Open vSwitch and Ryu print a dpid so, and as decimal it would be another.
		return 0, fmt.Errorf("looks like hex without its 0x: write %#x", n)
	}
	n, err := strconv.ParseUint(digits, base, 64)
	if err != nil {
		return 0, errForm
	}
	if n == 0 {
		return 0, errors.New("is zero: give another, or leave the key out")
	}
	return n, nil
}

func parseMAC(s string) (schema.MAC, error) {
	mac, err := schema.ParseMAC(s)
	if err != nil {
		return mac, errForm
	}
	if mac == (schema.MAC{}) {
		return mac, errors.New("is the zero MAC: give another, or leave the key out to have one allocated")
	}
	return mac, nil
}

// parseIP reads an address, and drops the prefix length that "ip address" shows.
func parseIP(s string) (netip.Addr, error) {
	if strings.Contains(s, "/") {
		p, err := parseSubnet(s)
		return p.Addr(), err
	}
	ip, err := netip.ParseAddr(s)
	return ip, addressError(err)
}

// parseOneIP reads an address where a prefix would be a mistake.
func parseOneIP(s string) (netip.Addr, error) {
	if p, err := netip.ParsePrefix(s); err == nil && !p.IsSingleIP() {
		return netip.Addr{}, errors.New("is a prefix: give one address, without a length")
	}
	return parseIP(s)
}

func parseSubnet(s string) (netip.Prefix, error) {
	p, err := netip.ParsePrefix(s)
	return p, addressError(err)
}

func addressError(err error) error {
	switch {
	case err == nil:
		return nil
	case strings.Contains(err.Error(), "leading zero"):
		return errors.New("has a leading zero, which some programs read as octal: remove it")
	}
	return errForm
}
