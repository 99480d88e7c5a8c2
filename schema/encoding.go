package schema

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"net/netip"
	"reflect"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"
)

// An encoded network is a byte that gives the format, a protobuf message, and the
// CRC-32C of both. A new field needs only a new number, since readers skip those
// that they do not know. The format rises when they must not.
const encodingFormat = 1

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	errDamaged = errors.New("the encoded network is damaged")
)

// A coder either writes fields or reads one, so that each type lists its fields
// once, in a method that does both.
type coder struct {
	out     []byte
	reading bool

	// The field that is being read.
	number  protowire.Number
	varint  uint64
	bytes   []byte
	isBytes bool
	damaged bool
}

func (n *Network) code(c *coder) {
	codeInt(c, 1, &n.ID)
	codeInt(c, 2, &n.Revision)
	codeInt(c, 3, &n.Stamp)
	c.bool(4, &n.Deleted)
	c.string(5, &n.Tenant)
	c.string(6, &n.Name)
	c.string(7, &n.App)
	c.string(8, &n.PluginDigest)
	codeList(c, 9, &n.Switches, (*Switch).code)
	codeList(c, 10, &n.Links, (*Link).code)
	codeList(c, 11, &n.Endpoints, (*Endpoint).code)
	codeList(c, 12, &n.Holders, (*Holder).code)
	codeInt(c, 13, &n.FreedLabels)
	c.bool(14, &n.Frozen)
	c.string(15, &n.Problem)
	c.bool(16, &n.Spread)
	codeList(c, 17, &n.SecurityGroups, (*SecurityGroup).code)
	codeList(c, 18, &n.AddressSets, (*AddressSet).code)
	codeList(c, 19, &n.LoadBalancers, (*LoadBalancer).code)
	codeList(c, 20, &n.SourceNATs, (*SourceNAT).code)
	codeList(c, 21, &n.QoSGroups, (*QoSGroup).code)
	codeList(c, 22, &n.Layers, (*Layer).code)
}

func (s *Switch) code(c *coder) {
	codeInt(c, 1, &s.ID)
	c.string(2, &s.Name)
	codeValues(c, 3, &s.Subnets, netip.Prefix.AppendBinary, (*netip.Prefix).UnmarshalBinary)
	codeInt(c, 4, &s.Label)
	codeInt(c, 5, &s.DPID)
	codeInt(c, 6, &s.MaxRules)
	codeOptional(c, 7, &s.Node, (*Stop).code)
	c.bool(8, &s.Fixed)
	codeOptional(c, 9, &s.Firewall, (*Firewall).code)
}

func (l *Link) code(c *coder) {
	codeInt(c, 1, &l.ID)
	codeMessage(c, 2, &l.Ends[0], (*LinkEnd).code)
	codeMessage(c, 3, &l.Ends[1], (*LinkEnd).code)
	c.bool(4, &l.Enabled)
	codeOptional(c, 5, &l.Path, (*Path).code)
	codeInt(c, 6, &l.Label)
}

func (e *LinkEnd) code(c *coder) {
	codeInt(c, 1, &e.SwitchID)
	c.string(2, &e.Switch)
	codeInt(c, 3, &e.Port)
	codeInt(c, 4, &e.PortID)
}

func (e *Endpoint) code(c *coder) {
	codeInt(c, 1, &e.ID)
	codeInt(c, 2, &e.PortID)
	c.string(3, &e.Name)
	codeInt(c, 4, &e.Number)
	codeInt(c, 5, &e.Ports)
	codeInt(c, 6, &e.SwitchID)
	c.string(7, &e.Switch)
	codeInt(c, 8, &e.Port)
	codeInt(c, 9, &e.HostID)
	c.string(10, &e.Host)
	c.string(11, &e.Interface)
	codeValue(c, 12, &e.MAC, appendMAC, readMAC)
	c.addresses(13, &e.IPs)
	c.bool(14, &e.PortSecurity)
	c.bool(15, &e.Enabled)
	codeInt(c, 16, &e.Label)
	codeOptional(c, 17, &e.Path, (*Path).code)
	codeInt(c, 18, &e.Cores)
	codeOptional(c, 19, &e.Policy, (*PortPolicy).code)
	codeOptional(c, 20, &e.Services, (*PortServices).code)
}

func (p *Path) code(c *coder) {
	codeInt(c, 1, &p.ID)
	codeList(c, 2, &p.Stops, (*Stop).code)
	codeList(c, 3, &p.Hops, (*Hop).code)
	codeInt(c, 4, &p.Bandwidth)
	codeInt(c, 5, &p.MaxLatency)
	c.string(6, &p.Broken)
}

func (s *Stop) code(c *coder) {
	codeInt(c, 1, &s.ID)
	c.string(2, &s.Name)
	c.string(3, (*string)(&s.Kind))
}

func (h *Hop) code(c *coder) {
	codeInt(c, 1, &h.LinkID)
	c.bool(2, &h.Tunnel)
	codeInt(c, 3, &h.Label)
	c.string(4, &h.Ports[0])
	c.string(5, &h.Ports[1])
	codeInt(c, 6, &h.Capacity[0])
	codeInt(c, 7, &h.Capacity[1])
}

func (h *Holder) code(c *coder) {
	codeInt(c, 1, &h.ID)
	c.string(2, &h.Name)
	c.string(3, &h.KeyFingerprint)
	c.address(4, &h.TunnelIP)
	c.bool(5, &h.Leaving)
	codeInt(c, 6, &h.DPID)
}

func appendMAC(m MAC, b []byte) ([]byte, error) { return append(b, m[:]...), nil }

func readMAC(m *MAC, b []byte) error {
	if copy(m[:], b); len(b) != len(m) {
		return errDamaged
	}
	return nil
}

// MarshalBinary encodes the network. Equal networks give equal bytes.
func (n *Network) MarshalBinary() ([]byte, error) { return n.encode(), nil }

func (n *Network) encode() []byte {
	c := coder{out: append(make([]byte, 0, 256+80*len(n.Endpoints)+96*len(n.Holders)), encodingFormat)}
	n.code(&c)
	return binary.BigEndian.AppendUint32(c.out, crc32.Checksum(c.out, castagnoli))
}

// UnmarshalBinary decodes what MarshalBinary made. It leaves n as it is if the
// bytes are damaged, and keeps no reference to them.
func (n *Network) UnmarshalBinary(data []byte) error {
	end := len(data) - crc32.Size
	if end < 1 || binary.BigEndian.Uint32(data[end:]) != crc32.Checksum(data[:end], castagnoli) {
		return errDamaged
	}
	if data[0] != encodingFormat {
		return fmt.Errorf("the network is encoded in format %d, and this version of weft reads format %d", data[0], encodingFormat)
	}
	var decoded Network
	c := coder{reading: true}
	if readFields(&c, data[1:end], &decoded, (*Network).code); c.damaged {
		return errDamaged
	}
	decoded.sharePolicies()
	*n = decoded
	return nil
}

// sharePolicies lets the endpoints in a row that have the same policy have one copy of it.
func (n *Network) sharePolicies() {
	var last *PortPolicy
	for i := range n.Endpoints {
		if e := &n.Endpoints[i]; e.Policy != nil && reflect.DeepEqual(e.Policy, last) {
			e.Policy = last
		} else if e.Policy != nil {
			last = e.Policy
		}
	}
}

// readFields offers each field of a message to code.
func readFields[T any](c *coder, message []byte, v *T, code func(*T, *coder)) {
	for len(message) > 0 && !c.damaged {
		number, kind, size := protowire.ConsumeTag(message)
		if size < 0 {
			c.damaged = true
			return
		}
		message = message[size:]
		switch c.number, c.isBytes = number, kind == protowire.BytesType; kind {
		case protowire.VarintType:
			c.varint, size = protowire.ConsumeVarint(message)
		case protowire.BytesType:
			c.bytes, size = protowire.ConsumeBytes(message)
		default:
			c.number, size = 0, protowire.ConsumeFieldValue(number, kind, message)
		}
		if size < 0 {
			c.damaged = true
			return
		}
		message = message[size:]
		code(v, c)
	}
	c.number = 0 // the field that held this message has been read
}

// at says whether the field that is being read has this number.
func (c *coder) at(number protowire.Number, isBytes bool) bool {
	if c.number != number {
		return false
	}
	c.damaged = c.damaged || c.isBytes != isBytes
	return !c.damaged
}

func codeInt[T ~int | ~int64 | ~uint8 | ~uint16 | ~uint32 | ~uint64](c *coder, number protowire.Number, v *T) {
	if c.at(number, false) {
		*v = T(c.varint)
	} else if !c.reading && *v != 0 {
		c.out = protowire.AppendVarint(protowire.AppendTag(c.out, number, protowire.VarintType), uint64(*v))
	}
}

func (c *coder) bool(number protowire.Number, v *bool) {
	if c.at(number, false) {
		*v = c.varint != 0
	} else if !c.reading && *v {
		c.out = append(protowire.AppendTag(c.out, number, protowire.VarintType), 1)
	}
}

func (c *coder) string(number protowire.Number, v *string) {
	if c.at(number, true) {
		*v = string(c.bytes)
	} else if !c.reading && *v != "" {
		c.out = protowire.AppendString(protowire.AppendTag(c.out, number, protowire.BytesType), *v)
	}
}

// open starts a field whose length is not known yet, and close puts that in.
func (c *coder) open(number protowire.Number) (start int) {
	c.out = append(protowire.AppendTag(c.out, number, protowire.BytesType), 0)
	return len(c.out)
}

func (c *coder) close(start int) {
	var room [binary.MaxVarintLen64]byte
	c.out = slices.Replace(c.out, start-1, start, protowire.AppendVarint(room[:0], uint64(len(c.out)-start))...)
}

func codeMessage[T any](c *coder, number protowire.Number, v *T, code func(*T, *coder)) {
	if c.at(number, true) {
		readFields(c, c.bytes, v, code)
	} else if !c.reading {
		start := c.open(number)
		code(v, c)
		c.close(start)
	}
}

func codeOptional[T any](c *coder, number protowire.Number, v **T, code func(*T, *coder)) {
	if c.at(number, true) {
		*v = new(T)
	}
	if *v != nil {
		codeMessage(c, number, *v, code)
	}
}

func codeValue[T any](c *coder, number protowire.Number, v *T, write func(T, []byte) ([]byte, error), read func(*T, []byte) error) {
	if c.at(number, true) {
		c.damaged = read(v, c.bytes) != nil
	} else if !c.reading {
		start := c.open(number)
		c.out, _ = write(*v, c.out) // none of them fails
		c.close(start)
	}
}

// items returns the items of a list that are to be written, or a new one to read into.
func items[T any](c *coder, number protowire.Number, list *[]T) []T {
	if !c.reading {
		return *list
	}
	if !c.at(number, true) {
		return nil
	}
	*list = append(*list, *new(T))
	return (*list)[len(*list)-1:]
}

func codeList[T any](c *coder, number protowire.Number, list *[]T, code func(*T, *coder)) {
	for i, all := 0, items(c, number, list); i < len(all); i++ {
		codeMessage(c, number, &all[i], code)
	}
}

func codeValues[T any](c *coder, number protowire.Number, list *[]T, write func(T, []byte) ([]byte, error), read func(*T, []byte) error) {
	for i, all := 0, items(c, number, list); i < len(all); i++ {
		codeValue(c, number, &all[i], write, read)
	}
}
