package policy

import (
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/mapper/internal/firewall"
	"github.com/weftnet/weft/schema"
)

// fields finds a header's field by its name.
var fields = func() map[string]flow.Field {
	all := map[string]flow.Field{}
	for _, f := range flow.Fields() {
		all[f.String()] = f
	}
	return all
}()

func value(h schema.Header) flow.Value { return flow.Value{Hi: h.Hi, Lo: h.Lo} }

// expand adds a copy of base for each kind of packet that an owner's rule selects.
func expand(all []flow.LayerRule, base flow.LayerRule, r *schema.LayerRule, sets *firewall.PeerSets) []flow.LayerRule {
	if len(r.Headers) == 0 {
		return sets.Expand(all, base, &r.FirewallRule)
	}
	had := len(all)
	for _, ip := range sets.Expand(nil, base, &r.FirewallRule) {
		all = narrow(all, ip, r.Headers)
	}
	if len(all) == had && r.Protocol == schema.AnyProtocol && len(r.From)+len(r.To) == 0 {
		return narrow(all, base, r.Headers) // no IP packet has those headers, so "any" is any frame
	}
	return all
}

// narrow adds the rules for those of a rule's packets that have some headers.
func narrow(all []flow.LayerRule, r flow.LayerRule, headers []schema.Header) []flow.LayerRule {
	m := r.Match
	for _, h := range headers {
		f, key := fields[h.Name], flow.Key{}
		if t, found := term(m, f); found {
			if key.Set(f, value(h)); !only(t).Matches(&key) {
				return all
			}
		}
		m = m.Equal(f, value(h))
	}
	_, hasPriority := term(m, flow.VLANPCP)
	if _, hasID := term(m, flow.VLANID); hasPriority && !hasID {
		m = m.Masked(flow.VLANID, flow.Uint(flow.VLANPresent), flow.Uint(flow.VLANPresent))
	}
	for _, r.Match = range complete(m, carriers) {
		all = append(all, r)
	}
	return all
}

func term(m flow.Match, f flow.Field) (_ flow.Term, found bool) {
	for t := range m.Terms() {
		if t.Field == f {
			return t, true
		}
	}
	return flow.Term{}, false
}

func only(t flow.Term) flow.Match {
	if t.IsRange() {
		return flow.Match{}.Range(t.Field, t.Min, t.Max)
	}
	return flow.Match{}.Masked(t.Field, t.Value, t.Mask)
}

// A carrier is a field that says which header follows, with the values that lead to one that has fields.
type carrier struct {
	field  flow.Field
	values []uint64
}

var carriers = []carrier{
	{flow.EthType, []uint64{flow.EthARP, flow.EthMPLS, flow.EthMPLSMulticast, flow.EthPBB}},
	{flow.IPProto, []uint64{flow.ProtoTCP, flow.ProtoUDP, flow.ProtoSCTP, flow.ProtoICMP, flow.ProtoICMPv6}},
	{flow.ICMPType, []uint64{flow.NDRouterSolicit, flow.NDRouterAdvert, flow.NDNeighbourSolicit, flow.NDNeighbourAdvert, flow.NDRedirect}},
}

// complete returns the valid matches that pin down each protocol which can have all of m's fields.
func complete(m flow.Match, open []carrier) (all []flow.Match) {
	switch {
	case m.Validate() == nil:
		return []flow.Match{m}
	case len(open) == 0:
		return nil
	}
	if _, pinned := term(m, open[0].field); pinned {
		return complete(m, open[1:])
	}
	for _, v := range open[0].values {
		all = slices.Concat(all, complete(m.Is(open[0].field, v), open[1:]))
	}
	return all
}
