package schema

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/weftnet/weft/schema/spelling"
)

// Spec files and rows spell the parts of a rule alike. Each error here continues a
// sentence that begins with the text.

var protocolsByName = func() map[string]Protocol {
	all := map[string]Protocol{"all": AnyProtocol, "icmp6": icmpv6, "ipv6-icmp": icmpv6}
	for p, name := range protocolNames {
		all[name] = p
	}
	return all
}()

// ParseProtocol reads a protocol's name, in any case, or its number.
func ParseProtocol(text string) (Protocol, error) {
	if p, named := protocolsByName[strings.ToLower(text)]; named {
		return p, nil
	}
	n, err := strconv.ParseUint(strings.TrimSuffix(text, ".0"), 10, 8)
	switch {
	case err == nil && n == 0: // which iptables takes for all
		return 0, errors.New(`is no protocol: write "any" for all of them`)
	case err == nil:
		return Protocol(n), nil
	}
	if meant, found := spelling.Nearest(text, slices.Sorted(maps.Keys(protocolsByName))); found {
		return 0, fmt.Errorf("is no protocol: did you mean %q?", meant)
	}
	return 0, errors.New("is no protocol: write any, tcp, udp, sctp, icmp, another name such as gre, or a number from 1 to 255")
}

func (p Protocol) hasPorts() bool { return p == TCP || p == UDP || p == SCTP }

// ParsePrefix reads a prefix, or an address as the prefix that holds only it.
func ParsePrefix(text string) (p netip.Prefix, err error) {
	if strings.Contains(text, "/") {
		p, err = netip.ParsePrefix(text)
	} else if ip, ipErr := netip.ParseAddr(text); ip.Zone() == "" {
		p, err = netip.PrefixFrom(ip, ip.BitLen()), ipErr
	}
	if err != nil && strings.Contains(err.Error(), "leading zero") {
		return p, errors.New("has a leading zero, which some programs read as octal: remove it")
	}
	return p, checkPrefix(p)
}

func checkPrefix(p netip.Prefix) error {
	switch {
	case !p.IsValid():
		return errors.New("is not an address, or a prefix such as 10.0.0.0/24")
	case p.Addr().Is4In6() && p.Bits() >= 96:
		return fmt.Errorf("is IPv4 written as IPv6, which no packet has: write %s", prefixText(netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-96)))
	case p != p.Masked():
		return fmt.Errorf("has host bits set: write %s for the whole prefix, or %s for the one address", p.Masked(), p.Addr())
	}
	return nil
}

func prefixText(p netip.Prefix) string { return Peer{Prefix: p}.String() }

// readsAsAddress is also true of a mistyped IPv4 address.
func readsAsAddress(text string) bool {
	return strings.ContainsAny(text, ":/") || strings.Contains(text, ".") && strings.Trim(text, "0123456789.") == ""
}

// ParsePeer reads an address, a prefix, or the name of an address set or a security group.
func ParsePeer(text string) (Peer, error) {
	if readsAsAddress(text) {
		p, err := ParsePrefix(text)
		return Peer{Prefix: p}, err
	}
	if checkName(text, maxNameLength) != nil {
		return Peer{}, errors.New("is not an address, a prefix, or the name of an address set or a security group")
	}
	return Peer{Name: text}, nil
}

// ParsePortRange reads "80" or "8000-8080".
func ParsePortRange(text string) (PortRange, error) {
	from, to, isRange := strings.Cut(strings.TrimSuffix(text, ".0"), "-")
	if !isRange {
		to = from
	}
	first, firstErr := strconv.ParseUint(strings.TrimSpace(from), 10, 16)
	last, lastErr := strconv.ParseUint(strings.TrimSpace(to), 10, 16)
	if firstErr != nil || lastErr != nil {
		return PortRange{}, errors.New("is not a port from 0 to 65535, or a range such as 8000-8080")
	}
	r := PortRange{uint16(first), uint16(last)}
	return r, r.check()
}

func (r PortRange) check() error {
	if r.First > r.Last {
		return fmt.Errorf("runs backwards: write %d-%d", r.Last, r.First)
	}
	return nil
}

// commas writes a list as a column holds it.
func commas[T fmt.Stringer](values []T) string {
	words := make([]string, len(values))
	for i, v := range values {
		words[i] = v.String()
	}
	return strings.Join(words, ",")
}

// parseCommas reads what commas wrote. Its error is a whole sentence.
func parseCommas[T any](column, text string, parse func(string) (T, error)) ([]T, error) {
	if text == "" {
		return nil, nil
	}
	values := make([]T, 0, strings.Count(text, ",")+1)
	for word := range strings.SplitSeq(text, ",") {
		word = strings.TrimSpace(word)
		v, err := parse(word)
		if err != nil {
			return nil, fmt.Errorf("%s: %.64q %w", column, word, err)
		}
		values = append(values, v)
	}
	return values, nil
}
