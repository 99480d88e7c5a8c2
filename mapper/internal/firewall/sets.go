package firewall

import (
	"crypto/sha256"
	"fmt"
	"net/netip"

	"github.com/weftnet/weft/schema"
)

// maxPrefixes is the most prefixes on one side of a rule that are expanded. More become one
// set. Named sets are never merged, since each rule could then cost a copy of a large one.
const maxPrefixes = 4

// PeerSets has the address sets that some rules name. One that the network declares is nil
// here, and one that was made from a rule's list has its prefixes.
type PeerSets map[string][]netip.Prefix

var anyone = []schema.Peer{{}}

// choices returns what one side of a rule expands to, and notes the sets that this names.
// The zero Peer matches every address.
func (s *PeerSets) choices(peers []schema.Peer) (choices []schema.Peer) {
	if len(peers) == 0 {
		return anyone
	}
	addSet := func(name string, prefixes []netip.Prefix) {
		if *s == nil {
			*s = PeerSets{}
		}
		(*s)[name], choices = prefixes, append(choices, schema.Peer{Name: name})
	}
	var prefixes []netip.Prefix
	for _, p := range peers {
		if p.Name != "" {
			addSet(Text(p.Name), nil)
		} else {
			prefixes = append(prefixes, p.Prefix)
		}
	}
	if len(prefixes) > maxPrefixes {
		sum := sha256.Sum256(fmt.Append(nil, prefixes))
		addSet(fmt.Sprintf("list %x", sum[:12]), prefixes) // no declared name has a space
		return choices
	}
	for _, p := range prefixes {
		choices = append(choices, schema.Peer{Prefix: p})
	}
	return choices
}

// resolve returns the addresses of some sets. An unknown name, which the store does not
// allow, is left out, so that hosts drop the packets that need it.
func resolve(n *schema.Network, wanted PeerSets) map[string][]netip.Prefix {
	if len(wanted) == 0 {
		return nil
	}
	sets := make(map[string][]netip.Prefix, len(wanted))
	for _, g := range n.SecurityGroups {
		if _, used := wanted[g.Name]; used {
			sets[g.Name] = nil
		}
	}
	for i := range n.Endpoints {
		e := &n.Endpoints[i]
		if e.Policy == nil {
			continue
		}
		for _, name := range e.Policy.SecurityGroups {
			if addresses, used := sets[name]; used {
				sets[name] = appendMember(addresses, e)
			}
		}
	}
	for _, s := range n.AddressSets {
		if _, used := wanted[s.Name]; used {
			sets[s.Name] = s.Addresses
		}
	}
	for name, prefixes := range wanted {
		if prefixes != nil {
			sets[name] = prefixes
		}
	}
	return sets
}

func appendMember(addresses []netip.Prefix, e *schema.Endpoint) []netip.Prefix {
	for _, ip := range e.IPs {
		addresses = append(addresses, netip.PrefixFrom(ip, ip.BitLen()))
	}
	for _, p := range e.Policy.AllowedAddresses {
		if p.IsSingleIP() {
			addresses = append(addresses, p)
		}
	}
	return addresses
}
