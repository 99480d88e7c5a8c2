package mapper_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/trust"
	"github.com/weftnet/weft/mapper"
	"github.com/weftnet/weft/mapper/api"
)

// A simHost speaks the host protocol, and fails the test on any update that
// breaks it.
type simHost struct {
	c              *cluster
	name, tunnelIP string
	key            *ecdsa.PrivateKey
	cert           []byte

	controller *api.Client // of the run of the controller that it is connected to, or nil
	disconnect func()
	ended      chan error // takes the session's last error
	conn       *hostproto.Conn
	// onTrunks, if set before the host connects, takes the cabling and probes.
	onTrunks func(*hostproto.ControllerMessage)

	mu       sync.Mutex
	networks map[int64]*simNetwork
	rejected map[int64]uint64 // each network's last update, if it was
	updates  []string         // each as its kind, with a * if it changed nothing
	// before, if set, sees each update first. It may block, or return a rejection.
	before func(context.Context, *hostproto.Update) string
	// loose says that the rules need not be just those that testApp gives the ports.
	loose bool
	// others are the packet-outs and queries, each with the updates before it.
	others []string
	// reply, if set, gives the parts of the reply to a query.
	reply func(*hostproto.Query) []*hostproto.Reply
}

type simNetwork struct {
	name     string
	version  uint64
	switches map[int64]*hostproto.Switch
	ports    map[int64]*hostproto.Port
	rules    map[string]*hostproto.Rule
	links    map[int64]*hostproto.Link
	groups   map[[2]int64]*hostproto.Group
	meters   map[[2]int64]*hostproto.Meter
	settings map[[2]int64]*hostproto.Setting
}

// newHost returns host hN, which has not enrolled.
func (c *cluster) newHost(n int) *simHost {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(c.t, err)
	h := &simHost{
		c: c, name: fmt.Sprint("h", n), tunnelIP: fmt.Sprint("192.0.2.", n), key: key,
		networks: map[int64]*simNetwork{}, rejected: map[int64]uint64{}, disconnect: func() {},
	}
	c.t.Cleanup(func() { h.disconnect() })
	return h
}

// join returns host hN, connected.
func (c *cluster) join(n int) *simHost {
	h := c.newHost(n)
	check(c.t, h.enrol(c.token(mapper.HostTokenFile)))
	check(c.t, h.connect())
	return h
}

// twin returns a host with the same identity, which holds nothing.
func (h *simHost) twin() *simHost {
	twin := h.c.newHost(0)
	twin.name, twin.tunnelIP, twin.key, twin.cert = h.name, h.tunnelIP, h.key, h.cert
	return twin
}

func (h *simHost) tlsConfig() *tls.Config {
	config := h.c.token(mapper.HostTokenFile).TLSConfig()
	if h.cert != nil {
		config.Certificates = []tls.Certificate{{Certificate: [][]byte{h.cert}, PrivateKey: h.key}}
	}
	return config
}

func (h *simHost) client() *http.Client {
	return &http.Client{Transport: &http.Transport{TLSClientConfig: h.tlsConfig(), ForceAttemptHTTP2: true, DisableKeepAlives: true}}
}

func (h *simHost) enrol(token trust.Token) error {
	csr, err := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{}, h.key)
	check(h.c.t, err)
	return h.enrolWith(token, csr)
}

func (h *simHost) enrolWith(token trust.Token, csr []byte) error {
	request := connect.NewRequest(&hostproto.EnrolRequest{Name: h.name, CertificateRequest: csr})
	request.Header().Set("Authorization", "Bearer "+token.Secret)
	response, err := connect.NewClient[hostproto.EnrolRequest, hostproto.EnrolResponse](
		h.client(), "https://"+h.c.address+hostproto.EnrolProcedure).CallUnary(h.c.t.Context(), request)
	if err == nil {
		h.cert = response.Msg.Certificate
	}
	return err
}

// connect starts a session in place of the last, and returns once it is welcomed.
func (h *simHost) connect() error {
	h.disconnect()
	conn, err := hostproto.Dial(h.c.t.Context(), h.c.address, hostproto.SessionProtocol, h.tlsConfig(), hostproto.Limits{MaxReceive: hostproto.MaxUpdateBytes})
	if err != nil {
		return err
	}
	receive := func() (*hostproto.ControllerMessage, error) {
		message := &hostproto.ControllerMessage{}
		if err := conn.Receive(message); err != nil || message.GetGoodbye() == nil {
			return message, err
		}
		return nil, message.GetGoodbye()
	}
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	h.controller, h.conn, h.ended = h.c.admin, conn, make(chan error, 1)
	h.disconnect = sync.OnceFunc(func() {
		h.controller = nil
		cancel()
		conn.Close()
		wg.Wait()
	})
	hello := &hostproto.Hello{TunnelIp: h.tunnelIP, Networks: slices.Collect(maps.Keys(h.networks))}
	h.send(&hostproto.HostMessage{Body: &hostproto.HostMessage_Hello{Hello: hello}})
	first, err := receive()
	if err != nil {
		return err
	}
	if first.GetWelcome().GetDatabase() == "" {
		return fmt.Errorf("the session began with %v", first)
	}
	wg.Go(func() {
		for {
			message, err := receive()
			if err != nil {
				h.ended <- err
				return
			}
			u := message.GetUpdate()
			if u == nil {
				h.takeOther(message)
				continue
			}
			ack := &hostproto.Ack{Network: u.Network, Version: u.Version, Error: h.take(ctx, u)}
			h.send(&hostproto.HostMessage{Body: &hostproto.HostMessage_Ack{Ack: ack}})
		}
	})
	return nil
}

// send leaves errors to Receive, which learns their cause.
func (h *simHost) send(m *hostproto.HostMessage) { _ = h.conn.Send(m) }

func (h *simHost) intercept(f func(context.Context, *hostproto.Update) string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.before = f
}

// freeze makes the host stop at its next update. The channel says when it has.
func (h *simHost) freeze() (frozen chan struct{}, thaw func()) {
	frozen, thawed := make(chan struct{}), make(chan struct{})
	once := sync.OnceFunc(func() { close(frozen) })
	h.intercept(func(ctx context.Context, _ *hostproto.Update) string {
		once()
		select {
		case <-thawed:
			return ""
		case <-ctx.Done():
			return "the session has ended"
		}
	})
	return frozen, sync.OnceFunc(func() { close(thawed) })
}

func (h *simHost) take(ctx context.Context, u *hostproto.Update) (rejection string) {
	h.mu.Lock()
	before := h.before
	h.mu.Unlock()
	if before != nil {
		rejection = before(ctx, u)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if rejection == "" && u.Base != 0 && u.Base == h.rejected[u.Network] {
		rejection = "its base was rejected"
	}
	if rejection != "" {
		h.rejected[u.Network] = u.Version
		return rejection
	}
	delete(h.rejected, u.Network)
	was := h.networks[u.Network].String()
	if err := h.apply(u); err != nil {
		h.c.t.Errorf("%s: %v, in %v", h.name, err, u)
	}
	kind := strings.ToLower(strings.TrimPrefix(u.Kind.String(), "KIND_"))
	if was == h.networks[u.Network].String() {
		kind += "*"
	}
	h.updates = append(h.updates, kind)
	return ""
}

func (h *simHost) takeOther(message *hostproto.ControllerMessage) {
	if message.GetCabling() != nil || message.GetProbe() != nil {
		if h.onTrunks != nil {
			h.onTrunks(message)
		}
		return
	}
	h.mu.Lock()
	q, reply, what := message.GetQuery(), h.reply, "query"
	if q == nil {
		what = strings.TrimSpace(string(message.GetPacketOut().Frame))
	}
	h.others = append(h.others, fmt.Sprintf("%s after %d", what, len(h.updates)))
	h.mu.Unlock()
	if q == nil {
		return
	}
	parts := []*hostproto.Reply{{}}
	if reply != nil {
		parts = reply(q)
	}
	for i, part := range parts {
		part.Id, part.More = q.Id, i < len(parts)-1
		h.send(&hostproto.HostMessage{Body: &hostproto.HostMessage_Reply{Reply: part}})
	}
}

// with calls f while the host is still.
func (h *simHost) with(f func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	f()
}

func ruleKey(r *hostproto.Rule) string {
	return fmt.Sprintf("%d %d %d %x", r.Switch, r.Table, r.Priority, r.Match)
}

func (h *simHost) apply(u *hostproto.Update) error {
	n := h.networks[u.Network]
	switch u.Kind {
	case hostproto.Update_KIND_DELETE:
		delete(h.networks, u.Network)
		return nil
	case hostproto.Update_KIND_SNAPSHOT:
		old := n
		n = &simNetwork{
			name: u.Name, switches: map[int64]*hostproto.Switch{}, ports: map[int64]*hostproto.Port{}, links: map[int64]*hostproto.Link{},
			rules: map[string]*hostproto.Rule{}, groups: map[[2]int64]*hostproto.Group{}, meters: map[[2]int64]*hostproto.Meter{},
			settings: map[[2]int64]*hostproto.Setting{},
		}
		if u.KeepRules && old != nil {
			n.rules, n.groups, n.meters, n.settings = old.rules, old.groups, old.meters, old.settings
		}
		h.networks[u.Network] = n
	}
	if n == nil || n.version != u.Base {
		return errors.New("the delta's base is not what the host holds")
	}
	n.version = u.Version
	for _, r := range u.RemovedRules {
		if n.rules[ruleKey(r)] == nil {
			return errors.New("a removed rule does not exist")
		}
		delete(n.rules, ruleKey(r))
	}
	for _, id := range u.RemovedPorts {
		delete(n.ports, id)
	}
	for _, id := range u.RemovedSwitches {
		delete(n.switches, id)
		maps.DeleteFunc(n.rules, func(_ string, r *hostproto.Rule) bool { return r.Switch == id })
		maps.DeleteFunc(n.groups, func(k [2]int64, _ *hostproto.Group) bool { return k[0] == id })
		maps.DeleteFunc(n.meters, func(k [2]int64, _ *hostproto.Meter) bool { return k[0] == id })
		maps.DeleteFunc(n.settings, func(k [2]int64, _ *hostproto.Setting) bool { return k[0] == id })
	}
	for _, id := range u.RemovedLinks {
		delete(n.links, id)
	}
	for _, g := range u.RemovedGroups {
		delete(n.groups, [2]int64{g.Switch, int64(g.Id)})
	}
	for _, m := range u.RemovedMeters {
		delete(n.meters, [2]int64{m.Switch, int64(m.Id)})
	}
	for _, l := range u.Links {
		n.links[l.Id] = l
	}
	for _, g := range u.Groups {
		n.groups[[2]int64{g.Switch, int64(g.Id)}] = g
	}
	for _, m := range u.Meters {
		n.meters[[2]int64{m.Switch, int64(m.Id)}] = m
	}
	for _, s := range u.Settings {
		k := [2]int64{s.Switch, int64(s.Number)}
		if n.settings[k] = s; s.Config == 0 && !s.NoCarrier {
			delete(n.settings, k)
		}
	}
	for _, s := range u.Switches {
		n.switches[s.Id] = s
	}
	for _, p := range u.Ports {
		n.ports[p.Id] = p
	}
	for _, r := range u.Rules {
		if proto.Equal(n.rules[ruleKey(r)], r) {
			return errors.New("a rule was sent again")
		}
		n.rules[ruleKey(r)] = r
	}
	return n.check(h.loose)
}

// check holds a network to what must be true after every update.
func (n *simNetwork) check(loose bool) error {
	outputs := map[[2]int64]bool{}
	for _, r := range n.rules {
		if _, err := r.Decode(); err != nil || n.switches[r.Switch] == nil {
			return fmt.Errorf("rule %v has no switch or is not valid (%v)", r, err)
		}
		for _, a := range r.Actions {
			outputs[[2]int64{r.Switch, int64(a.Port)}] = true
		}
	}
	if loose {
		return nil
	}
	local := 0
	for _, p := range n.ports {
		if !outputs[[2]int64{p.Switch, int64(p.Number)}] || p.Label == 0 || p.Attachment != nil && p.TunnelIp != "" {
			return fmt.Errorf("port %v lacks its rule or label, or is both here and elsewhere", p)
		}
		if p.Attachment != nil {
			local++
		}
	}
	if local == 0 || len(n.rules) != len(n.switches)+len(n.ports)+2*len(n.links) {
		return fmt.Errorf("%d rules for %d switches and %d ports, %d of them here", len(n.rules), len(n.switches), len(n.ports), local)
	}
	return nil
}

// String returns all that the network holds, in a form that compares.
func (n *simNetwork) String() string {
	if n == nil {
		return ""
	}
	lines := slices.Concat(texts(n.switches), texts(n.ports), texts(n.links), texts(n.rules), texts(n.groups), texts(n.meters), texts(n.settings))
	return n.name + "\n" + strings.Join(lines, "\n")
}

func texts[K comparable, M fmt.Stringer](messages map[K]M) (lines []string) {
	for _, m := range messages {
		lines = append(lines, m.String())
	}
	slices.Sort(lines)
	return lines
}

func (h *simHost) state() string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return strings.Join(texts(h.networks), "\n")
}

// layout says where the host believes each endpoint to be: "t/a:web@here t/a:db@192.0.2.2".
func (h *simHost) layout() string {
	h.mu.Lock()
	defer h.mu.Unlock()
	var words []string
	for _, n := range h.networks {
		for _, p := range n.ports {
			word := n.name + ":" + p.Endpoint + "@" + p.TunnelIp
			if p.Attachment != nil {
				word += "here"
				if len(p.Attachment.Layers) == 0 {
					word += ",open"
				}
			}
			if p.Down {
				word += ",down"
			}
			words = append(words, word)
		}
	}
	slices.Sort(words)
	return strings.Join(words, " ")
}

// expect checks the updates since the last call, and the layout that they led to.
func (h *simHost) expect(updates, layout string) {
	h.c.t.Helper()
	h.mu.Lock()
	got := strings.Join(h.updates, " ")
	h.updates = nil
	h.mu.Unlock()
	if got != updates || h.layout() != layout {
		h.c.t.Fatalf("%s got updates %q and has %q; want %q and %q", h.name, got, h.layout(), updates, layout)
	}
}
