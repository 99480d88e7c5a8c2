package mapper_test

import (
	"context"
	"database/sql"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/trust"
	"github.com/weftnet/weft/mapper"
	"github.com/weftnet/weft/mapper/api"
)

func TestMain(m *testing.M) {
	// Defaults, which the command line overrides.
	if err := errors.Join(flag.Set("rapid.seed", "1"), flag.Set("rapid.checks", "12")); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// patience is how long a test waits for what should happen.
const patience = 30 * time.Second

// tester is what testing.T and rapid.T share.
type tester interface {
	Helper()
	Context() context.Context
	Cleanup(func())
	Errorf(string, ...any)
	Fatalf(string, ...any)
}

func check(t tester, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func eventually(t tester, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// A cluster is a controller on loopback, which can be stopped and started.
type cluster struct {
	t        tester
	database string // its file
	dir      string
	address  string
	admin    *api.Client
	db       *sql.DB
	stop     func()
	// onPort holds, by endpoint, a func() that the app runs on hearing of its port.
	onPort *sync.Map
	// onEvent, if set, hears every event after the app has.
	onEvent *atomic.Pointer[func(container.Network, container.Event) error]
	// grace is the controller's, from its next start. Unless a test shortens it,
	// mappings always come with their rules, and hosts check that.
	grace time.Duration
	tune  []func(*mapper.Config)
}

func newCluster(t tester, tune ...func(*mapper.Config)) *cluster {
	dir, err := os.MkdirTemp("", "weft-mapper-")
	check(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	c := &cluster{
		t: t, dir: dir, database: filepath.Join(dir, "weft.db"), grace: time.Hour, tune: tune,
		onPort: &sync.Map{}, onEvent: &atomic.Pointer[func(container.Network, container.Event) error]{},
	}
	c.start()
	t.Cleanup(func() { c.stop() })
	c.db, err = sql.Open("sqlite3", "file:"+c.database+"?_busy_timeout=30000&_foreign_keys=on")
	check(t, err)
	t.Cleanup(func() { _ = c.db.Close() })
	return c
}

// addController starts another controller on the same database, with the same
// apps, and returns once it has taken its share.
func (c *cluster) addController() *cluster {
	other := *c
	var err error
	other.dir, err = os.MkdirTemp(c.dir, "other-")
	check(c.t, err)
	other.start()
	c.t.Cleanup(func() { other.stop() })
	eventually(c.t, "the controller is active", func() bool {
		return c.count("controllers WHERE address = ? AND state = 'active'", other.address) == 1
	})
	return &other
}

// owner returns the address of the controller that owns network t/name.
func (c *cluster) owner(name string) (address string) {
	check(c.t, c.db.QueryRow("SELECT owner FROM network_owners WHERE network = ?", name).Scan(&address))
	return address
}

func (c *cluster) file(name string) string { return filepath.Join(c.dir, name) }

func (c *cluster) config() mapper.Config {
	config := mapper.Config{
		StateDir: c.dir, Listen: "127.0.0.1:0", Database: "sqlite:" + c.database, Log: slog.New(slog.DiscardHandler),
		Apps: map[string]func() container.App{"default": func() container.App { return testApp{c} }},
	}.WithGrace(c.grace).WithTTL(patience)
	for _, change := range c.tune {
		change(&config)
	}
	return config
}

func (c *cluster) start() {
	_ = os.Remove(c.file(mapper.AddressFile))
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- mapper.Run(ctx, c.config()) }()
	eventually(c.t, "the controller is ready", func() bool {
		if len(done) > 0 {
			c.t.Fatalf("the controller ended: %v", <-done)
		}
		address, err := os.ReadFile(c.file(mapper.AddressFile))
		_, noToken := os.Stat(c.file(mapper.AdminTokenFile))
		c.address = strings.TrimSpace(string(address))
		return err == nil && noToken == nil
	})
	c.admin = api.NewClient(c.address, c.token(mapper.AdminTokenFile))
	c.stop = sync.OnceFunc(func() {
		c.admin.Close()
		cancel()
		if err := <-done; err != nil {
			c.t.Errorf("the controller ended with %v", err)
		}
	})
}

func (c *cluster) restart() {
	c.stop()
	c.start()
}

func (c *cluster) token(name string) trust.Token {
	token, err := trust.ReadToken(c.file(name))
	check(c.t, err)
	return token
}

// network returns the spec of network t/name. Each endpoint is "NAME HOST", and
// more keys may follow.
func network(name string, endpoints ...string) string {
	text := fmt.Sprintf("---\ntenant: t\nnetwork: %s\nswitches: [{name: s, subnets: [10.0.0.0/16]}]\nendpoints: [\n", name)
	for _, e := range endpoints {
		words := append(strings.SplitN(e, " ", 3), "")
		text += fmt.Sprintf("  {name: %s, switch: s, host: %s, %s},\n", words[0], words[1], words[2])
	}
	return text + "  ]\n"
}

func (c *cluster) apply(text string) api.Result {
	c.t.Helper()
	result, err := c.admin.Apply(c.t.Context(), api.ApplyRequest{Files: []api.File{{Name: "test.yaml", Data: []byte(text)}}})
	check(c.t, err)
	return result
}

func (c *cluster) delete(name string) api.Result {
	c.t.Helper()
	result, err := c.admin.DeleteNetwork(c.t.Context(), "t", name)
	check(c.t, err)
	return result
}

// enforce waits until the connected hosts enforce a result, and returns the warnings.
func (c *cluster) enforce(result api.Result) string {
	c.t.Helper()
	state, err := c.admin.Wait(c.t.Context(), result, patience)
	if err != nil || len(state.Failed)+len(state.Pending) > 0 {
		c.t.Fatalf("waiting gave %+v, %v", state, err)
	}
	return messages(state.Warnings)
}

// awaitPending waits until this is all that a result waits for.
func (c *cluster) awaitPending(result api.Result, want string) {
	c.t.Helper()
	eventually(c.t, fmt.Sprintf("the wait is for %q", want), func() bool {
		state, err := c.admin.Wait(c.t.Context(), result, 5*time.Millisecond)
		if err != nil || len(state.Pending) == 0 {
			c.t.Fatalf("waiting gave %+v, %v; want %q pending", state, err, want)
		}
		return messages(state.Pending) == want
	})
}

func messages(notices []api.Notice) string {
	var all []string
	for _, n := range notices {
		all = append(all, n.Message)
	}
	return strings.Join(all, "; ")
}

func (c *cluster) networks() []api.Network {
	all, err := c.admin.Networks(c.t.Context())
	check(c.t, err)
	return all
}

func (c *cluster) hosts() []api.Host {
	all, err := c.admin.Hosts(c.t.Context())
	check(c.t, err)
	return all
}

func (c *cluster) count(from string, args ...any) (n int) {
	c.t.Helper()
	check(c.t, c.db.QueryRow("SELECT COUNT(*) FROM "+from, args...).Scan(&n))
	return n
}

func (c *cluster) exec(statement string) {
	c.t.Helper()
	_, err := c.db.Exec(statement)
	check(c.t, err)
}

// testApp gives each switch one rule, and each port one that outputs to it.
type testApp struct{ *cluster }

func (a testApp) Handle(net container.Network, event container.Event) error {
	if err := a.addRules(net, event); err != nil {
		return err
	}
	if hook := a.onEvent.Load(); hook != nil {
		return (*hook)(net, event)
	}
	return nil
}

func (a testApp) addRules(net container.Network, event container.Event) error {
	rule := func(p container.Port) flow.Rule {
		return flow.Rule{
			Priority: 1, Match: flow.Match{}.Equal(flow.EthDst, p.MAC.Value()).Is(flow.Metadata, uint64(p.Number)),
			Actions: []flow.Action{flow.Output(p.Number)}, Origin: fmt.Sprint(p.Endpoint, p.IPs, "\xff"),
		}
	}
	switch e := event.(type) {
	case container.SwitchUp:
		return net.Apply(container.AddRule(e.Switch.ID, flow.Rule{Origin: e.Switch.Name}))
	case container.PortAdded:
		if hook, ok := a.onPort.Load(e.Port.Endpoint); ok {
			hook.(func())()
		}
		return net.Apply(container.AddRule(e.Port.Switch, rule(e.Port)))
	case container.PortChanged:
		if rule(e.Old).ID() == rule(e.Port).ID() {
			return net.Apply(container.AddRule(e.Port.Switch, rule(e.Port)))
		}
		return net.Apply(container.DeleteRule(e.Port.Switch, rule(e.Old).ID()), container.AddRule(e.Port.Switch, rule(e.Port)))
	case container.PortRemoved:
		return net.Apply(container.DeleteRule(e.Port.Switch, rule(e.Port).ID()))
	}
	return nil
}
