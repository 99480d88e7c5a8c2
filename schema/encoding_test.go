package schema

import (
	"encoding/binary"
	"hash/crc32"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"
	"pgregory.net/rapid"
)

// fill gives every field a value of its own, so that one which is not encoded shows.
func fill(v reflect.Value, count *int64) {
	*count++
	switch ip := netip.AddrFrom16([16]byte{0: 0xfd, 15: byte(*count)}); {
	case v.Type() == reflect.TypeOf(ip):
		v.Set(reflect.ValueOf(ip))
	case v.Type() == reflect.TypeFor[netip.Prefix]():
		v.Set(reflect.ValueOf(netip.PrefixFrom(ip, 128)))
	case v.Type() == reflect.TypeFor[Source](): // which no version has
	case v.Type() == reflect.TypeFor[Verdict]():
		v.Set(reflect.ValueOf(verdicts[*count%3]))
	case v.CanInt():
		v.SetInt(-*count)
	case v.CanUint():
		v.SetUint(uint64(*count))
	case v.Kind() == reflect.Bool:
		v.SetBool(true)
	case v.Kind() == reflect.String:
		v.SetString(string(make([]byte, *count%200+1)))
	case v.Kind() == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(v.Elem(), count)
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			fill(v.Field(i), count)
		}
	default:
		if v.Kind() == reflect.Slice {
			v.Set(reflect.MakeSlice(v.Type(), 2, 2))
		}
		for i := range v.Len() {
			fill(v.Index(i), count)
		}
	}
}

func fullNetwork() *Network {
	var n Network
	fill(reflect.ValueOf(&n).Elem(), new(int64))
	return &n
}

func sealed(data []byte) []byte {
	return binary.BigEndian.AppendUint32(slices.Clone(data), crc32.Checksum(data, castagnoli))
}

func unsealed(n *Network) []byte {
	data := n.encode()
	return data[:len(data)-crc32.Size]
}

func TestEncodingKeepsEveryFieldAndSkipsUnknownOnes(t *testing.T) {
	for _, n := range []*Network{fullNetwork(), {}, {Endpoints: []Endpoint{{}}, Holders: []Holder{{}}}} {
		later := protowire.AppendString(protowire.AppendTag(unsealed(n), 100, protowire.BytesType), "new")
		later = protowire.AppendFixed32(protowire.AppendTag(later, 101, protowire.Fixed32Type), 1)
		for _, data := range [][]byte{n.encode(), sealed(later)} {
			got := fullNetwork()
			if err := got.UnmarshalBinary(data); err != nil || !reflect.DeepEqual(got, n) {
				t.Errorf("got %+v, %v, want %+v", got, err, n)
			}
		}
	}
}

func TestDamagedEncodingsAreRefused(t *testing.T) {
	data := fullNetwork().encode()
	for i := range data {
		flipped := slices.Clone(data)
		flipped[i] ^= 1 << (i % 8)
		if new(Network).UnmarshalBinary(flipped) == nil || new(Network).UnmarshalBinary(data[:i]) == nil {
			t.Fatalf("damage at byte %d was accepted", i)
		}
	}
	for _, body := range [][]byte{{encodingFormat + 1}, {encodingFormat, 0x0a, 0}, {encodingFormat, 0x5a, 3, 0x62, 1, 0}, {encodingFormat, 0x2a, 9}} {
		if new(Network).UnmarshalBinary(sealed(body)) == nil {
			t.Errorf("%x was accepted", body)
		}
	}

	// With a right checksum, whatever is accepted must at least be a network.
	rapid.Check(t, func(t *rapid.T) {
		body := unsealed(fullNetwork())
		for range 50 {
			body := slices.Clone(body)
			body[rapid.IntRange(0, len(body)-1).Draw(t, "at")] = rapid.Byte().Draw(t, "byte")
			var n, again Network
			if n.UnmarshalBinary(sealed(body)) == nil && (again.UnmarshalBinary(n.encode()) != nil || !slices.Equal(again.encode(), n.encode())) {
				t.Fatalf("%x does not survive a second encoding", body)
			}
		}
	})
}

func TestEqualPoliciesAreDecodedOnce(t *testing.T) {
	open, closed := func() *PortPolicy { return &PortPolicy{MaxConnections: 1} }, &PortPolicy{MaxConnections: 1, Firewall: Firewall{In: []FirewallRule{}}}
	n := &Network{Endpoints: []Endpoint{{Policy: open()}, {}, {Policy: open()}, {Policy: closed}}}
	encoded, err := n.MarshalBinary()
	if err != nil || n.UnmarshalBinary(encoded) != nil {
		t.Fatal("the network does not come back", err)
	}
	if e := n.Endpoints; e[0].Policy != e[2].Policy || e[1].Policy != nil || e[3].Policy.Firewall.In == nil {
		t.Errorf("%+v", e)
	}
}
