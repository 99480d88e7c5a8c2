package fleet

import (
	"bytes"
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"sync"

	"github.com/weftnet/weft/bench/scale/internal/workload"
	"github.com/weftnet/weft/datapath/flow"
)

const maxLabel = 1<<24 - 1

// A network is one of the workload's, with what the controller chose for it: ids
// and labels. The first host to hear of those notes them, and the rest must hear the same.
type network struct {
	workload.Network
	fleet *Fleet

	mu       sync.Mutex // guards the rest, and the replicas
	id       int64
	lan      identity
	ports    []knownPort // with one that is being added or removed
	disabled portSet     // may be down
	replicas []*replica
	edits    [4]struct { // the latest
		edit
		result *ruleSet
	}
}

// An identity is the id and label of a port or a switch.
type identity struct{ id, label uint64 }

type knownPort struct {
	workload.Port
	identity
	attachment uint64 // its hash
}

// portAt returns the index of the port that has a number.
func (n *network) portAt(number uint64) (int, bool) {
	i := int(number) - workload.Number(0)
	return i, i >= 0 && i < len(n.ports)
}

func (n *network) replicaOn(h *host) *replica {
	for _, r := range n.replicas {
		if r.host == h {
			return r
		}
	}
	return nil
}

// identify notes an identity, or checks it against the one that is known.
func (n *network) identify(known *identity, given identity) error {
	switch {
	case given.id == 0 || given.label == 0 || given.label > maxLabel:
		return fmt.Errorf("id %d or label %d is out of range", given.id, given.label)
	case *known == given:
		return nil
	case known.id != 0:
		return fmt.Errorf("it has id %d and label %d, and had id %d and label %d", given.id, given.label, known.id, known.label)
	}
	if holder, taken := n.fleet.labels.LoadOrStore(given.label, n); taken {
		return fmt.Errorf("label %d is already in use in %s", given.label, holder.(*network).FullName())
	}
	*known = given
	return nil
}

func (n *network) checkSwitch(encoded []byte) error {
	var given identity
	var name []byte
	s := scanner{rest: encoded}
	for s.next() {
		switch s.field {
		case 1:
			given.id = s.value
		case 2:
			name = s.bytes
		case 3:
			given.label = s.value
		}
	}
	if s.err == nil && string(name) != workload.SwitchName {
		return fmt.Errorf("the network has no switch %q", name)
	}
	if err := errors.Join(s.err, n.identify(&n.lan, given)); err != nil {
		return fmt.Errorf("switch %s: %w", name, err)
	}
	return nil
}

// checkPort checks a port as one host was told of it, and returns its index.
func (n *network) checkPort(p *port, told *host) (int, error) {
	i, found := n.portAt(p.number)
	if !found {
		return 0, fmt.Errorf("the switch has no port %d", p.number)
	}
	known := &n.ports[i]
	home := n.fleet.hosts[known.Host]
	switch {
	case string(p.endpoint) != endpointNames[i]:
		return 0, fmt.Errorf("port %d belongs to %s", p.number, endpointNames[i])
	case p.switchID != n.lan.id:
		return 0, fmt.Errorf("it is on switch %d, which the network does not have", p.switchID)
	case p.down && !n.disabled.has(i):
		return 0, errors.New("it is down, and was not disabled")
	case home != told && (string(p.tunnelIP) != home.tunnelIP || p.attachment != nil):
		return 0, fmt.Errorf("it is on %s, so it should have tunnel IP %s and no attachment, but has tunnel IP %q", home.name, home.tunnelIP, p.tunnelIP)
	case home == told && (len(p.tunnelIP) > 0 || p.attachment == nil):
		return 0, errors.New("it is on this host, so it should have an attachment and no tunnel IP")
	case home == told:
		if err := n.checkAttachment(i, p.attachment); err != nil {
			return 0, err
		}
	}
	return i, n.identify(&known.identity, identity{p.id, p.label})
}

var endpointNames = func() (names [workload.MaxPorts + 1]string) {
	for i := range names {
		names[i] = workload.EndpointName(i)
	}
	return names
}()

var ssh, _ = flow.Match{}.Is(flow.IPProto, flow.ProtoTCP).Is(flow.DstPort, 22).MarshalBinary()

// checkAttachment does not decode the layers' rules, of which there are millions.
// It looks for the port's own addresses in them.
func (n *network) checkAttachment(i int, encoded []byte) error {
	known, hash := &n.ports[i], maphash.Bytes(seed, encoded)
	if known.attachment == hash {
		return nil
	}
	mac, ip := n.MAC(i), workload.IP(i).As4()
	var named, addressed, secured, discoverySecured, firewalled, ownRule bool
	s := scanner{rest: encoded}
	for s.next() {
		switch s.field {
		case 1:
			named = string(s.bytes) == known.Interface
		case 2:
			addressed = bytes.Equal(s.bytes, mac[:])
		case 3:
			switch string(firstOf(s.bytes, 1)) {
			case "port-security":
				secured = bytes.Contains(s.bytes, mac[:]) && bytes.Contains(s.bytes, ip[:])
			case "port-security-nd":
				discoverySecured = bytes.Contains(s.bytes, mac[:])
			case "firewall":
				firewalled, ownRule = true, bytes.Contains(s.bytes, ssh)
			}
		}
	}
	switch {
	case s.err != nil:
		return s.err
	case !named || !addressed:
		return fmt.Errorf("its attachment should have interface %s and MAC %v", known.Interface, n.MAC(i))
	case !secured || !discoverySecured:
		return fmt.Errorf("it lacks the layers that hold it to %v and %v", n.MAC(i), workload.IP(i))
	case firewalled != (known.Guarded || n.Guarded) || ownRule != known.Guarded:
		return errors.New("its firewall is not the workload's")
	case known.attachment != 0:
		return errors.New("its layers have changed")
	}
	known.attachment = hash
	return nil
}

// expect makes a variant what the hosts should have, and returns how many of them lack it.
// Until [network.conclude], they may also be told of the last.
func (n *network) expect(v workload.Variant) (lacking int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	ports := n.fleet.workload.PortsOf(v)
	var want shape
	for i, p := range ports {
		if i == len(n.ports) {
			n.ports = append(n.ports, knownPort{Port: p})
		}
		if h := n.fleet.hosts[p.Host]; n.replicaOn(h) == nil {
			n.replicas = append(n.replicas, &replica{network: n, host: h, rules: noRules})
		}
		want.ports.set(i, true)
	}
	for _, i := range v.Disabled {
		want.down.set(i, true)
		n.disabled.set(i, true)
	}
	for _, r := range n.replicas {
		r.want = shape{}
		if slices.ContainsFunc(ports, func(p workload.Port) bool { return p.Host == r.host.index }) {
			r.want = want
		}
		if r.done = r.right(); !r.done {
			lacking++
		}
	}
	return lacking
}

// conclude forgets the last variant, now that every host has the one expected.
func (n *network) conclude() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.replicas = slices.DeleteFunc(n.replicas, func(r *replica) bool { return r.want == shape{} })
	want, last := n.replicas[0].want, len(n.ports)-1
	if n.disabled = want.down; !want.ports.has(last) {
		n.fleet.labels.Delete(n.ports[last].label)
		n.ports = n.ports[:last]
	}
}
