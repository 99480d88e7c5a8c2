package hub

import (
	"net/netip"
	"slices"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/container/run"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/firewall"
	"github.com/weftnet/weft/mapper/internal/policy"
	"github.com/weftnet/weft/schema"
)

// A delta is the difference between two versions of a network, or in a snapshot
// between nothing and one. All of its hosts share it.
type delta struct {
	mark mark // that it leads to
	// What is the same for every host, encoded once. Protobuf reads messages laid
	// end to end as one.
	shared []byte
	ports  []portChange
	uses   int // of a snapshot; guarded by Hub.mu
}

// A portChange is a port that is new or different.
type portChange struct {
	endpoint *schema.Endpoint // in a delta a copy, so that it does not keep its version alive
	paths    []*hostproto.Path
	policy   policy.Attachment
	remote   []byte // what other hosts get, encoded; nil if they cannot tell the difference
}

func (p *portChange) concerns(hostID int64) bool {
	return p.remote != nil || p.endpoint.HostID == hostID
}

// must is for encoding, which fails only for a string that is not UTF-8. All have been made so.
func must(encoded []byte, err error) []byte {
	if err != nil {
		panic(err)
	}
	return encoded
}

func appendEncoded(b []byte, u *hostproto.Update) []byte {
	return must(proto.MarshalOptions{}.MarshalAppend(b, u))
}

// newDelta compares two versions with the same program, which c has changed
// unless it is nil.
func newDelta(from, to *version, c *run.Commit) *delta {
	d, shared := &delta{mark: to.mark()}, &hostproto.Update{}
	if from.view != to.view || from.move != to.move {
		d.compareMappings(from, to, shared)
		to.policy.AddShared(shared, from.policy)
		for _, s := range shared.Switches {
			if !hasSwitch(from.view, s.Id) {
				to.program.Encode(container.SwitchID(s.Id), shared)
			}
		}
	}
	if c != nil {
		for id, u := range c.Edits {
			// The app may be behind, and a removed switch takes its rules with it.
			if hasSwitch(from.view, int64(id)) && hasSwitch(to.view, int64(id)) {
				shared.Rules, shared.RemovedRules = append(shared.Rules, u.Rules...), append(shared.RemovedRules, u.RemovedRules...)
				shared.Groups, shared.RemovedGroups = append(shared.Groups, u.Groups...), append(shared.RemovedGroups, u.RemovedGroups...)
				shared.Meters, shared.RemovedMeters = append(shared.Meters, u.Meters...), append(shared.RemovedMeters, u.RemovedMeters...)
				shared.Settings = append(shared.Settings, u.Settings...)
			}
		}
	}
	to.addCarriers(shared, from.dark)
	d.shared = appendEncoded(nil, shared)
	return d
}

// addCarriers completes the settings in u, which have only the app's part, for a
// host on which the given ports were dark.
func (v *version) addCarriers(u *hostproto.Update, wasDark map[container.PortID]bool) {
	done := map[container.PortID]bool{}
	for _, s := range u.Settings {
		port := portID(s.Switch, s.Number)
		s.NoCarrier, done[port] = v.dark[port], true
	}
	for _, ports := range []map[container.PortID]bool{wasDark, v.dark} {
		for port := range ports {
			if wasDark[port] != v.dark[port] && !done[port] && hasSwitch(v.view, int64(port.Switch)) {
				u.Settings = append(u.Settings, &hostproto.Setting{
					Switch: int64(port.Switch), Number: uint32(port.Number), Config: uint32(v.program.PortConfig(port)), NoCarrier: v.dark[port],
				})
			}
		}
	}
}

func (d *delta) compareMappings(from, to *version, shared *hostproto.Update) {
	pair(from.view.Links, to.view.Links, func(l *schema.Link) int64 { return l.ID }, func(old, now *schema.Link) {
		if now == nil {
			shared.RemovedLinks = append(shared.RemovedLinks, old.ID)
		} else if old == nil || (*old != *now || now.Path != nil) && !proto.Equal(from.linkMessage(old), to.linkMessage(now)) {
			shared.Links = append(shared.Links, to.linkMessage(now))
		}
	})
	pair(from.view.Switches, to.view.Switches, func(s *schema.Switch) int64 { return s.ID }, func(old, now *schema.Switch) {
		if now == nil {
			shared.RemovedSwitches = append(shared.RemovedSwitches, old.ID)
		} else if old == nil || old.Name != now.Name || old.Label != now.Label || !slices.Equal(from.nodesOf(old.ID), to.nodesOf(now.ID)) {
			shared.Switches = append(shared.Switches, to.switchMessage(now))
		}
	})
	var remote remotePorts
	pair(from.view.Endpoints, to.view.Endpoints, func(e *schema.Endpoint) int64 { return e.PortID }, func(old, now *schema.Endpoint) {
		if now == nil {
			shared.RemovedPorts = append(shared.RemovedPorts, old.PortID)
			return
		}
		ip, paths, attached := tunnelIP(to.view, now.HostID), to.portPaths(now), to.policy.Attachment(now.PortID)
		if old == nil || !sameMapping(old, now) || tunnelIP(from.view, old.HostID) != ip ||
			!slices.EqualFunc(from.portPaths(old), paths, func(a, b *hostproto.Path) bool { return proto.Equal(a, b) }) {
			d.ports = append(d.ports, portChange{new(*now), paths, attached, remote.encode(now, paths, ip)})
		} else if !sameAttachment(old, now) || !from.policy.Attachment(old.PortID).Equal(attached) {
			d.ports = append(d.ports, portChange{endpoint: new(*now), paths: paths, policy: attached})
		}
	})
}

// pair calls f with the old and new form of each thing, one of which may be nil.
func pair[T any](from, to []T, id func(*T) int64, f func(old, now *T)) {
	gone := make(map[int64]*T, len(from))
	for i := range from {
		gone[id(&from[i])] = &from[i]
	}
	for i := range to {
		f(gone[id(&to[i])], &to[i])
		delete(gone, id(&to[i]))
	}
	for _, old := range gone {
		f(old, nil)
	}
}

func sameMapping(a, b *schema.Endpoint) bool {
	return a.PortName() == b.PortName() && a.SwitchID == b.SwitchID && a.Port == b.Port &&
		a.Label == b.Label && a.Enabled == b.Enabled && a.HostID == b.HostID
}

func sameAttachment(a, b *schema.Endpoint) bool {
	return a.Interface == b.Interface && a.MAC == b.MAC && a.PortSecurity == b.PortSecurity && slices.Equal(a.IPs, b.IPs) &&
		slices.Equal(policy.AllowedAddresses(a), policy.AllowedAddresses(b))
}

// concerns reports whether the delta changes anything on a host.
func (d *delta) concerns(hostID int64) bool {
	return len(d.shared) > 0 || slices.ContainsFunc(d.ports, func(p portChange) bool { return p.concerns(hostID) })
}

var scratch = sync.Pool{New: func() any { return new([]byte) }}

// appendUpdate adds to some frames a message that has u and the delta, as one host needs it.
func (d *delta) appendUpdate(frames []byte, u *hostproto.Update, hostID int64) []byte {
	size, layers := len(d.shared), scratch.Get().(*[]byte)
	defer func() {
		if *layers = (*layers)[:0]; cap(*layers) <= 64<<10 {
			scratch.Put(layers)
		}
	}()
	for i := range d.ports {
		if p := &d.ports[i]; p.endpoint.HostID == hostID {
			u.Ports = append(u.Ports, p.local(layers))
		} else {
			size += len(p.remote)
		}
	}
	frames = hostproto.AppendUpdateHead(frames, size+proto.Size(u))
	frames = append(must(proto.MarshalOptions{UseCachedSize: true}.MarshalAppend(frames, u)), d.shared...)
	for i := range d.ports {
		if p := &d.ports[i]; p.endpoint.HostID != hostID {
			frames = append(frames, p.remote...)
		}
	}
	return frames
}

// newSnapshot returns the whole of a version. The caller keeps its program still.
func newSnapshot(v *version) *delta {
	u := &hostproto.Update{Name: firewall.Text(fullName(v.view)), App: v.author, KeepRules: v.program == nil}
	rules := make([]byte, 0, 200*len(v.view.Endpoints)) // about what the default app needs
	for i := range v.view.Switches {
		u.Switches = append(u.Switches, v.switchMessage(&v.view.Switches[i]))
		rules = v.program.AppendRules(rules, container.SwitchID(v.view.Switches[i].ID), u)
	}
	v.addCarriers(u, nil)
	v.policy.AddShared(u, nil)
	for i := range v.view.Links {
		u.Links = append(u.Links, v.linkMessage(&v.view.Links[i]))
	}
	d := &delta{shared: appendEncoded(rules, u), ports: make([]portChange, len(v.view.Endpoints))}
	var remote remotePorts
	for i := range v.view.Endpoints {
		e := &v.view.Endpoints[i]
		paths := v.portPaths(e)
		d.ports[i] = portChange{e, paths, v.policy.Attachment(e.PortID), remote.encode(e, paths, tunnelIP(v.view, e.HostID))}
	}
	return d
}

func (v *version) switchMessage(s *schema.Switch) *hostproto.Switch {
	return &hostproto.Switch{Id: s.ID, Name: firewall.Text(s.Name), FloodLabel: uint32(s.Label), Nodes: v.nodesOf(s.ID)}
}

func (v *version) linkMessage(l *schema.Link) *hostproto.Link {
	a, b := l.Ends[0], l.Ends[1]
	return &hostproto.Link{
		Id: l.ID, ASwitch: a.SwitchID, ANumber: a.Port, BSwitch: b.SwitchID, BNumber: b.Port, Down: !l.Enabled,
		Paths: v.linkPaths(l), Label: uint32(l.Label),
	}
}

func fillPort(p *hostproto.Port, e *schema.Endpoint, paths []*hostproto.Path) *hostproto.Port {
	p.Paths = paths
	p.Id, p.Endpoint, p.Switch, p.Number, p.Label, p.Down = e.PortID, firewall.Text(e.PortName()), e.SwitchID, e.Port, uint32(e.Label), !e.Enabled
	return p
}

// remotePorts describes ports to other hosts than their own, with one message for all.
type remotePorts struct{ *hostproto.Update }

// encode returns an update that has only that port.
func (r *remotePorts) encode(e *schema.Endpoint, paths []*hostproto.Path, tunnelIP netip.Addr) []byte {
	if r.Update == nil {
		r.Update = &hostproto.Update{Ports: []*hostproto.Port{{}}}
	}
	p := fillPort(r.Ports[0], e, paths)
	if p.TunnelIp = ""; tunnelIP.IsValid() {
		p.TunnelIp = tunnelIP.String()
	}
	return appendEncoded(nil, r.Update)
}

// local describes the port to its own host, which alone gets its layers. Those
// are added to a buffer, which the message then points into.
func (c *portChange) local(layers *[]byte) *hostproto.Port {
	e, start := c.endpoint, len(*layers)
	p := fillPort(&hostproto.Port{}, e, c.paths)
	p.Attachment = &hostproto.Attachment{Interface: firewall.Text(e.Interface), Mac: e.MAC[:]}
	*layers = c.policy.Append(*layers, e)
	p.Attachment.ProtoReflect().SetUnknown((*layers)[start:])
	return p
}
