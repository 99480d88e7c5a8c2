package firewall

import (
	"crypto/sha256"
	"fmt"
	"net/netip"

	"github.com/weftnet/weft/schema"
)

// maxChoices is the most peers on one side of a rule that are expanded. More become one set.
const maxChoices = 4

// peerSets has, by the name of an address set on hosts, the peers whose union it is.
type peerSets map[string][]schema.Peer

var anyone = []schema.Peer{{}}

// choices returns what one side of a rule expands to, and notes the sets that this names.
// The zero Peer matches every address.
func (s *peerSets) choices(peers []schema.Peer) []schema.Peer {
	if len(peers) == 0 {
		return anyone
	}
	want := func(name string, of []schema.Peer) schema.Peer {
		if *s == nil {
			*s = peerSets{}
		}
		(*s)[name] = of
		return schema.Peer{Name: name}
	}
	if len(peers) > maxChoices {
		sum := sha256.Sum256(fmt.Append(nil, peers))
		return []schema.Peer{want(fmt.Sprintf("list %x", sum[:12]), peers)} // no declared name has a space
	}
	choices := make([]schema.Peer, len(peers))
	for i, p := range peers {
		if choices[i] = p; p.Name != "" {
			choices[i] = want(text(p.Name), peers[i:i+1])
		}
	}
	return choices
}

// resolve returns the addresses of some sets. One with an unknown name in it, which the
// store does not allow, is left out, so that hosts drop the packets that need it.
func resolve(n *schema.Network, wanted peerSets) map[string][]netip.Prefix {
	if len(wanted) == 0 {
		return nil
	}
	named, sets := namedAddresses(n, wanted), make(map[string][]netip.Prefix, len(wanted))
	for name, peers := range wanted {
		var all []netip.Prefix
		whole := true
		for _, p := range peers {
			switch addresses, known := named[p.Name]; {
			case p.Name == "":
				all = append(all, p.Prefix)
			case !known:
				whole = false
			case len(peers) == 1:
				all = addresses
			default:
				all = append(all, addresses...)
			}
		}
		if whole {
			sets[name] = all
		}
	}
	return sets
}

// namedAddresses returns those of every address set, and of the security groups that are wanted.
func namedAddresses(n *schema.Network, wanted peerSets) map[string][]netip.Prefix {
	used := map[string]bool{}
	for _, peers := range wanted {
		for _, p := range peers {
			used[p.Name] = true
		}
	}
	named := map[string][]netip.Prefix{}
	for _, g := range n.SecurityGroups {
		named[g.Name] = nil
	}
	for i := range n.Endpoints {
		e := &n.Endpoints[i]
		if e.Policy == nil {
			continue
		}
		for _, name := range e.Policy.SecurityGroups {
			if used[name] {
				named[name] = appendMember(named[name], e)
			}
		}
	}
	for _, s := range n.AddressSets {
		named[s.Name] = s.Addresses
	}
	return named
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
