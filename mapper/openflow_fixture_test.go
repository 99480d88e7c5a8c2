package mapper_test

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/openflow"
	"github.com/weftnet/weft/mapper"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/mapper/internal/ovstest"
)

const (
	oneSwitch = "fabric: {nodes: [{name: n1, kind: switch, dpid: 1}]}\n"
	onSwitch  = `---
tenant: t
network: lab
switches: [{name: s, pinned: true, node: n1, rules: 300, subnets: [10.0.0.0/24]}]
endpoints:
  - {name: a, switch: s, port: 11, host: n1, interface: p1, mac: "02:00:00:00:00:01", ips: [10.0.0.1]}
  - {name: b, switch: s, port: 12, host: n1, interface: p2, mac: "02:00:00:00:00:02", ips: [10.0.0.2]}
`
)

// A rig is a cluster that serves switches, and runs switchApp.
type rig struct {
	*cluster
	t   *testing.T
	log *journal
	app *switchApp
}

func newRig(t *testing.T, address string, tune ...func(*mapper.Config)) *rig {
	r := &rig{t: t, log: &journal{}, app: &switchApp{}}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the controllers' log:\n%s", r.log)
		}
	})
	r.cluster = newCluster(t, append(tune, func(c *mapper.Config) {
		c.OpenFlow, c.Log = address, slog.New(slog.NewTextHandler(r.log, nil))
		c.Apps = map[string]func() container.App{"default": func() container.App { return r.app }}
	})...)
	return r
}

// runningRig returns a rig whose network forwards on bridge n1.
func runningRig(t *testing.T, tune ...func(*mapper.Config)) (*rig, *ovstest.Bridge) {
	b := ovstest.Start(t).Bridge("n1", 1, "p1", "p2")
	r := newRig(t, "tcp:127.0.0.1:0", tune...)
	r.apply(oneSwitch + onSwitch)
	b.SetController(r.openFlow())
	r.awaitForwarding(b)
	return r, b
}

func (c *cluster) openFlow() string {
	address, err := os.ReadFile(c.file(mapper.OpenFlowAddressFile))
	check(c.t, err)
	return strings.TrimSpace(string(address))
}

func (c *cluster) node(name string) api.Node {
	all, err := c.admin.Nodes(c.t.Context())
	check(c.t, err)
	for _, n := range all {
		if n.Name == name {
			return n
		}
	}
	return api.Node{}
}

func (r *rig) awaitLog(words string) {
	r.t.Helper()
	eventually(r.t, fmt.Sprintf("the log says %q", words), func() bool { return r.log.count(words) > 0 })
}

// awaitForwarding waits until n1 is driven, and checks that a frame from a reaches b.
func (r *rig) awaitForwarding(b *ovstest.Bridge) {
	r.t.Helper()
	eventually(r.t, "n1 is connected", func() bool { return r.node("n1").Connected })
	r.enforce(r.apply(onSwitch))
	if !crosses(b, frameTo(2)) {
		r.t.Fatalf("a frame from a does not reach b:\n%s", b.Ofctl("dump-flows"))
	}
}

// frameTo returns a frame from endpoint a.
func frameTo(last byte) []byte {
	return append([]byte{2, 0, 0, 0, 0, last, 2, 0, 0, 0, 0, 1, 0x88, 0xb5}, make([]byte, 50)...)
}

func crosses(b *ovstest.Bridge, frame []byte) bool {
	b.Sync()
	b.Sent("p2")
	b.Inject("p1", frame)
	return sent(b, "p2", frame)
}

func sent(b *ovstest.Bridge, port string, frame []byte) bool {
	return slices.ContainsFunc(b.Sent(port), func(f []byte) bool { return bytes.Equal(f, frame) })
}

// certify returns the files that ovs-vsctl set-ssl takes.
func (c *cluster) certify(switches ...string) []string {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(c.t, err)
	request, err := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{}, key)
	check(c.t, err)
	signed, err := c.admin.Certificate(c.t.Context(), api.CertificateRequest{Switches: switches, Request: request})
	check(c.t, err)
	der, err := x509.MarshalPKCS8PrivateKey(key)
	check(c.t, err)
	dir, err := os.MkdirTemp(c.dir, "keys")
	check(c.t, err)
	var paths []string
	for i, text := range []string{string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})), signed.Certificate, signed.Authority} {
		paths = append(paths, filepath.Join(dir, fmt.Sprint(i, ".pem")))
		check(c.t, os.WriteFile(paths[i], []byte(text), 0o600))
	}
	return paths
}

// switchApp forwards to endpoints, and answers ARP for them. It takes any other MAC
// to be behind port 12, and adds a rule for it.
type switchApp struct {
	packetIns atomic.Int64
	last      atomic.Pointer[container.PacketIn]
	removed   sync.Map // causes, by the rule's origin
	// hook, if set, is run in place of that.
	hook atomic.Pointer[func(container.Network, container.PacketIn) error]
}

func forwardRule(mac flow.MAC, port flow.Port) flow.Rule {
	return flow.Rule{Priority: 10, Match: flow.Match{}.Equal(flow.EthDst, mac.Value()), Actions: []flow.Action{flow.Output(port)}, Origin: mac.String()}
}

func (a *switchApp) Handle(net container.Network, event container.Event) error {
	switch e := event.(type) {
	case container.SwitchUp:
		return net.Apply(container.AddRule(e.Switch.ID, flow.Rule{Actions: []flow.Action{flow.Output(flow.PortController)}, Cookie: 77}))
	case container.PortAdded:
		arp := flow.Match{}.Is(flow.EthType, flow.EthARP).Is(flow.ARPOp, flow.ARPRequest).Equal(flow.ARPTargetIP, flow.IP(e.Port.IPs[0]))
		return net.Apply(container.AddRule(e.Port.Switch, forwardRule(e.Port.MAC, e.Port.Number)),
			container.AddRule(e.Port.Switch, flow.Rule{Priority: 20, Match: arp, Actions: []flow.Action{flow.Answer(e.Port.MAC)}}))
	case container.RuleRemoved:
		a.removed.Store(e.Rule.Origin, e.Cause)
	case container.PacketIn:
		a.last.Store(&e)
		a.packetIns.Add(1)
		if hook := a.hook.Load(); hook != nil {
			return (*hook)(net, e)
		}
		rule := forwardRule(flow.MAC(e.Frame), 12)
		if err := net.Apply(container.AddRule(e.Switch, rule)); err != nil {
			return err
		}
		return net.PacketOut(container.PacketOut{Switch: e.Switch, InPort: e.InPort, Actions: rule.Actions, Frame: e.Frame})
	}
	return nil
}

type journal struct {
	mu   sync.Mutex
	text strings.Builder
}

func (j *journal) Write(b []byte) (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.Write(b)
}

func (j *journal) String() string {
	j.mu.Lock()
	defer j.mu.Unlock()
	return strings.ReplaceAll(j.text.String(), `\"`, `"`)
}

func (j *journal) count(words string) int { return strings.Count(j.String(), words) }

// A wire is a plain connection from a switch to a controller, which can go dead.
type wire struct {
	address string
	dead    atomic.Bool
}

// newWire has change, unless it is nil, edit each message to the switch.
func newWire(t *testing.T, to string, change func(message []byte)) *wire {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	w := &wire{address: "tcp:" + listener.Addr().String()}
	pass := func(to io.WriteCloser, from io.Reader, change func([]byte)) {
		for {
			message, err := openflow.Read(from)
			switch {
			case err != nil:
				_ = to.Close()
				return
			case w.dead.Load():
				continue
			case change != nil:
				change(message)
			}
			_, _ = to.Write(message)
		}
	}
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			if far, err := net.Dial("tcp", strings.TrimPrefix(to, "tcp:")); err != nil {
				_ = near.Close()
			} else {
				go pass(far, near, nil)
				go pass(near, far, change)
			}
		}
	}()
	return w
}
