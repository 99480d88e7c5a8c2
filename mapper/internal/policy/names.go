package policy

import (
	"slices"

	"github.com/weftnet/weft/mapper/internal/firewall"
	"github.com/weftnet/weft/mapper/internal/portsec"
	"github.com/weftnet/weft/schema"
)

// This file has the names under which hosts report. A name that is declared has neither a space
// nor a slash, so those that are made with one clash with no other.

// The built-in layers of this package, from the guest outwards.
const (
	MirrorLayer    = "mirror"
	CapOutLayer    = "cap-out"
	BillingLayer   = "billing"
	CapInLayer     = "cap-in"
	QoSLayer       = "qos"
	BalancerLayer  = "balancer"
	HairpinLayer   = "hairpin"
	NATLayer       = "nat"
	SourceNATLayer = "source-nat"
	RoutesLayer    = "nat-routes"
)

var builtInLayers = []string{
	MirrorLayer, portsec.SourceLayer, portsec.NDLayer, CapOutLayer, BillingLayer, CapInLayer, firewall.LayerName,
	QoSLayer, BalancerLayer, HairpinLayer, NATLayer, SourceNATLayer, RoutesLayer,
}

// The groups that have counters worth reading.
const (
	BillingGroup  = "classes"   // a port's own
	BalancerGroup = "balancers" // shared; its rules are outbound, and count replies too
)

// OwnedLayer returns the hosts' name for an owner's layer.
func OwnedLayer(layer string) string {
	if slices.Contains(builtInLayers, layer) {
		return layer + " (owned)"
	}
	return layer
}

// Owned returns the hosts' name for a group, a table or a meter of an owner's layer. The groups are shared.
func Owned(layer, part string) string { return firewall.Text(layer + "/" + part) }

// CapMeter returns the name of the meter that has a port's cap, or its share of its QoS group's.
func CapMeter(inbound bool) string { return "cap " + firewall.Direction(inbound) }

// BillingCookie returns that of a class's rules, in both directions.
func BillingCookie(class string) uint64 { return firewall.Cookie("billing " + class) }

// BalancerCookie returns that of the rules that pick a balancer's backends.
func BalancerCookie(balancer string) uint64 { return firewall.Cookie("balancer " + balancer) }

// RuleCookie returns that of a rule in an owner's layer. It stays while the rule's text does.
func RuleCookie(r *schema.LayerRule) uint64 { return firewall.Cookie(r.String()) }
