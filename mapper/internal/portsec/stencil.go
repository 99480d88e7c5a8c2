package portsec

import (
	"bytes"
	"crypto/sha256"
	"net/netip"
	"slices"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

// Building and encoding an endpoint's forty rules would be the largest cost of a
// cold start. But a match holds an address as its plain bytes, so endpoints with as
// many addresses of each family differ only at fixed places of the encoding. A
// stencil is the encoding for made-up addresses, and where those came out.
type stencil struct {
	encoded []byte
	places  [][]int // of the MAC, of its link-local address, and of each other address
}

// maxStencilIPs is the most addresses of one family that there is a stencil for.
const maxStencilIPs = 3

var stencils [maxStencilIPs + 1][maxStencilIPs + 1]struct {
	once sync.Once
	stencil
}

// AppendEncoded adds to b a hostproto.Attachment that has only Layers(mac, ips, allowed...).
func AppendEncoded(b []byte, mac flow.MAC, ips []netip.Addr, allowed ...netip.Prefix) []byte {
	if len(allowed) > 0 {
		return append(b, encode(mac, ips, allowed...)...)
	}
	v4 := len(ips)
	if i := slices.IndexFunc(ips, netip.Addr.Is6); i >= 0 {
		v4 = i
	}
	v6 := len(ips) - v4
	if max(v4, v6) > maxStencilIPs || slices.ContainsFunc(ips[v4:], netip.Addr.Is4) || slices.Contains(ips, mac.LinkLocal()) {
		return append(b, encode(mac, ips)...)
	}
	s := &stencils[v4][v6]
	s.once.Do(func() { s.stencil = newStencil(v4, v6) })
	start, encoded := len(b), append(b, s.encoded...)
	for i, value := range values(mac, ips) {
		for _, at := range s.places[i] {
			copy(encoded[start+at:], value)
		}
	}
	return encoded
}

func encode(mac flow.MAC, ips []netip.Addr, allowed ...netip.Prefix) []byte {
	a := &hostproto.Attachment{}
	for _, layer := range Layers(mac, ips, allowed...) {
		a.Layers = append(a.Layers, hostproto.EncodeLayer(layer))
	}
	encoded, err := proto.Marshal(a)
	if err != nil {
		panic(err) // its only strings are this package's
	}
	return encoded
}

func values(mac flow.MAC, ips []netip.Addr) [][]byte {
	all := append(make([][]byte, 0, 2+len(ips)), mac[:], mac.LinkLocal().AsSlice())
	for _, ip := range ips {
		all = append(all, ip.AsSlice())
	}
	return all
}

func newStencil(v4, v6 int) stencil {
	noise := sha256.Sum256(nil)
	mac, ips := flow.MAC(noise[:]), make([]netip.Addr, v4+v6)
	for i := range ips {
		noise = sha256.Sum256(noise[:])
		if ips[i] = netip.AddrFrom16([16]byte(noise[:])); i < v4 {
			ips[i] = netip.AddrFrom4([4]byte(noise[:]))
		}
	}
	s := stencil{encoded: encode(mac, ips)}
	for _, value := range values(mac, ips) {
		var places []int
		for at := range s.encoded {
			if bytes.HasPrefix(s.encoded[at:], value) {
				places = append(places, at)
			}
		}
		s.places = append(s.places, places)
	}
	return s
}
