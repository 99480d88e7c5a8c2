package spec

import (
	"slices"
	"strings"
)

// guesses has, for some keys, what people write who know the thing by another name, in the singular.
var guesses = map[string][]string{
	"load_balancers": {"lb", "balancer", "load_balancer", "loadbalancer", "vip", "service", "virtual_server"},
	"source_nats":    {"snat", "masquerade", "nat_pool", "nat_gateway"},
	"source_nat":     {"snat", "masquerade", "nat_pool", "nat_gateway"},
	"nat":            {"dnat", "static_nat", "floating_ip", "public_ip", "elastic_ip"},
	"qos":            {"rate", "rate_limit", "limit", "cap", "qos_group"},
	"billing":        {"accounting", "metering", "billing_class", "billing_classes"},
	"mirror":         {"span", "tap", "mirror_to", "port_mirror"},
	"addresses":      {"ip", "vip", "virtual_ip", "frontend"},
	"address":        {"ip"},
	"protocol":       {"proto"},
	"backends":       {"server", "member", "target", "pool", "upstream"},
	"health":         {"healthcheck", "health_check", "check", "probe", "monitor"},
	"block":          {"block_size"},
	"inside":         {"internal", "private"},
	"outside":        {"external", "public"},
	"tables":         {"mapping", "mapping_table", "map"},
	"entries":        {"mapping"},
	"set":            {"rewrite"},
	"encap":          {"tunnel", "vxlan"},
}

// guess returns the key of the shape that a word is another name for.
func (s *shape) guess(word string) (key string, found bool) {
	word = strings.ReplaceAll(strings.ToLower(word), "-", "_")
	for _, key := range s.keys {
		if slices.Contains(guesses[key], word) || slices.Contains(guesses[key], strings.TrimSuffix(word, "s")) {
			return key, true
		}
	}
	return "", false
}
