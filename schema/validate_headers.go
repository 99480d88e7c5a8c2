package schema

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/weftnet/weft/schema/spelling"
)

// A notation is how a field's values are written.
type notation uint8

const (
	decimalNotation notation = iota
	hexNotation
	macNotation
	ipNotation
)

// A headerField is one of the datapath's fields, as package flow defines it.
type headerField struct {
	bits      int
	notation  notation
	needs     carrier
	matchOnly bool
}

// A carrier is the kind of packet that has a field.
type carrier uint8

const (
	inAny carrier = iota
	inVLAN
	inARP
	inMPLS
	inPBB
	inIP // and so are those below
	inIPv4
	inIPv6
	inPorts
	inTCP
	inICMP
	inND
)

var headerFields = map[string]headerField{
	"eth_dst":        {48, macNotation, inAny, false},
	"eth_src":        {48, macNotation, inAny, false},
	"eth_type":       {16, hexNotation, inAny, false},
	"vlan_id":        {13, hexNotation, inAny, false},
	"vlan_pcp":       {3, decimalNotation, inVLAN, false},
	"ip_proto":       {8, decimalNotation, inIP, false},
	"ip_dscp":        {6, decimalNotation, inIP, false},
	"ip_ecn":         {2, decimalNotation, inIP, false},
	"ip_ttl":         {8, decimalNotation, inIP, false},
	"ip_frag":        {2, decimalNotation, inIP, true},
	"ipv4_src":       {32, ipNotation, inIPv4, false},
	"ipv4_dst":       {32, ipNotation, inIPv4, false},
	"ipv6_src":       {128, ipNotation, inIPv6, false},
	"ipv6_dst":       {128, ipNotation, inIPv6, false},
	"ipv6_label":     {20, hexNotation, inIPv6, false},
	"ipv6_exthdr":    {9, hexNotation, inIPv6, true},
	"src_port":       {16, decimalNotation, inPorts, false},
	"dst_port":       {16, decimalNotation, inPorts, false},
	"tcp_flags":      {12, hexNotation, inTCP, true},
	"icmp_type":      {8, decimalNotation, inICMP, false},
	"icmp_code":      {8, decimalNotation, inICMP, false},
	"arp_op":         {16, decimalNotation, inARP, false},
	"arp_sender_ip":  {32, ipNotation, inARP, false},
	"arp_target_ip":  {32, ipNotation, inARP, false},
	"arp_sender_mac": {48, macNotation, inARP, false},
	"arp_target_mac": {48, macNotation, inARP, false},
	"nd_target":      {128, ipNotation, inND, false},
	"nd_source_mac":  {48, macNotation, inND, false},
	"nd_target_mac":  {48, macNotation, inND, false},
	"mpls_label":     {20, decimalNotation, inMPLS, false},
	"mpls_tc":        {3, decimalNotation, inMPLS, false},
	"mpls_bos":       {1, decimalNotation, inMPLS, false},
	"mpls_ttl":       {8, decimalNotation, inMPLS, false},
	"pbb_isid":       {24, decimalNotation, inPBB, false},
}

var headerAliases = map[string]string{
	"dscp": "ip_dscp", "ecn": "ip_ecn", "ttl": "ip_ttl", "hop_limit": "ip_ttl", "src_mac": "eth_src", "dst_mac": "eth_dst",
}

// Values of eth_type.
const (
	ethIPv4          = 0x0800
	ethARP           = 0x0806
	ethIPv6          = 0x86dd
	ethMPLS          = 0x8847
	ethMPLSMulticast = 0x8848
	ethPBB           = 0x88e7
)

var ethTypesByName = map[string]uint64{"ipv4": ethIPv4, "arp": ethARP, "ipv6": ethIPv6, "mpls": ethMPLS, "pbb": ethPBB}

// vlanPresent is set in the vlan_id of a frame that has a tag.
const vlanPresent = 0x1000

// HeaderNames returns the fields that a layer can match, in order.
func HeaderNames() []string { return slices.Sorted(maps.Keys(headerFields)) }

// ParseHeader reads a field's name and value. A number is decimal, or hex after 0x. A vlan_id
// from 1 to 4095 is that tag's, and gets the bit 0x1000 that says so. The error names the field.
func ParseHeader(name, text string) (Header, error) {
	h := Header{Name: strings.ToLower(name)}
	if full, short := headerAliases[h.Name]; short {
		h.Name = full
	}
	f, known := headerFields[h.Name]
	if !known {
		return Header{}, unknownHeader(name)
	}
	var err error
	switch f.notation {
	case macNotation:
		var mac MAC
		mac, err = ParseMAC(text)
		h.Lo = bigEndian(mac[:])
	case ipNotation:
		h.Hi, h.Lo, err = f.parseAddress(text)
	default:
		h.Lo, err = f.parseNumber(h.Name, text)
	}
	if err != nil {
		return Header{}, fmt.Errorf("%s: %.64q %w", name, text, err)
	}
	return h, nil
}

func unknownHeader(name string) error {
	if meant, found := spelling.Nearest(name, HeaderNames()); found {
		return fmt.Errorf("unknown field %.64q: did you mean %q?", name, meant)
	}
	return fmt.Errorf("unknown field %.64q: the fields are %s", name, strings.Join(HeaderNames(), ", "))
}

func bigEndian(b []byte) (n uint64) {
	for _, digit := range b {
		n = n<<8 | uint64(digit)
	}
	return n
}

// ParseMAC reads a MAC with colons, dashes, dots or nothing between its digits.
// The error continues a sentence that begins with the text.
func ParseMAC(text string) (MAC, error) {
	if groups := strings.Split(text, ":"); len(groups) == 6 {
		for i, g := range groups {
			if len(g) == 1 { // as BSD's tools print it
				groups[i] = "0" + g
			}
		}
		text = strings.Join(groups, ":")
	}
	b, err := net.ParseMAC(text)
	if err != nil {
		b, err = hex.DecodeString(text)
	}
	if err != nil || len(b) != len(MAC{}) {
		return MAC{}, errors.New("is not a MAC such as 02:00:00:00:00:01")
	}
	return MAC(b), nil
}

func (f headerField) parseAddress(text string) (hi, lo uint64, err error) {
	ip, err := netip.ParseAddr(text)
	switch b := ip.AsSlice(); {
	case strings.Contains(text, "/"):
		return 0, 0, errors.New(`is a prefix, and a field has one address: "from" and "to" match prefixes`)
	case err != nil || ip.Zone() != "" || ip.BitLen() != f.bits:
		return 0, 0, fmt.Errorf("is not an %s address", map[int]string{32: "IPv4", 128: "IPv6"}[f.bits])
	case ip.Is4():
		return 0, bigEndian(b), nil
	default:
		return bigEndian(b[:8]), bigEndian(b[8:]), nil
	}
}

func (f headerField) parseNumber(name, text string) (uint64, error) {
	lower := strings.ToLower(text)
	digits, base := strings.TrimSuffix(lower, ".0"), 10
	if rest, found := strings.CutPrefix(lower, "0x"); found {
		digits, base = rest, 16
	}
	n, err := strconv.ParseUint(digits, base, f.bits)
	switch {
	case name == "vlan_id" && (err != nil || base == 10 && n >= vlanPresent):
		return 0, errors.New("is not a tag's id from 1 to 4095, or 0 for no tag")
	case name == "vlan_id" && n != 0:
		return n | vlanPresent, nil
	case err == nil && f.notation == hexNotation && base == 10 && digits[0] == '0' && n > 9:
		return 0, fmt.Errorf("looks like hex without its 0x: write 0x%s", digits)
	case err == nil:
		return n, nil
	case name == "eth_type":
		if n, named := ethTypesByName[lower]; named {
			return n, nil
		}
		return 0, errors.New("is not ipv4, ipv6, arp, mpls, pbb, or a number from 0 to 0xffff")
	case name == "ip_proto":
		if p, named := protocolsByName[lower]; named && p == ICMP {
			return uint64(icmpv4), nil
		} else if named && p != AnyProtocol {
			return uint64(p), nil
		}
		return 0, errors.New("is not a protocol such as tcp, or a number from 0 to 255")
	}
	return 0, fmt.Errorf("is not a number from 0 to %d", uint64(1)<<f.bits-1)
}

// String returns "name=value", with the value as `weft rules` prints it and as [ParseHeader] reads it.
func (h Header) String() string {
	b := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(make([]byte, 0, 16), h.Hi), h.Lo)
	switch f := headerFields[h.Name]; f.notation {
	case hexNotation:
		return fmt.Sprintf("%s=%#x", h.Name, h.Lo)
	case macNotation:
		return h.Name + "=" + MAC(b[10:]).String()
	case ipNotation:
		ip, _ := netip.AddrFromSlice(b[16-f.bits/8:])
		return h.Name + "=" + ip.String()
	}
	return h.Name + "=" + strconv.FormatUint(h.Lo, 10)
}
