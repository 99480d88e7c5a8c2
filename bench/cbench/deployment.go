package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/trust"
	"github.com/weftnet/weft/mapper"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/schema/servertest"
)

// A deployment is a database with some number of networks. Network i is pinned on
// switch i modulo their number, where it has the next two ports.
type deployment struct {
	options
	networks  int
	dir, url  string
	mariaDB   *servertest.MariaDB
	memcached *servertest.Memcached
	applied   bool
}

func deploy(ctx context.Context, o options, networks int) (_ *deployment, err error) {
	d := &deployment{options: o, networks: networks}
	d.switches = min(d.switches, networks)
	if d.dir, err = os.MkdirTemp("", "cbench"); err != nil {
		return nil, err
	}
	d.url = "sqlite:" + filepath.Join(d.dir, "weft.db")
	if d.memcached, err = servertest.StartMemcached(ctx, servertest.Options{}); err == nil && o.database == "mariadb" {
		if d.mariaDB, err = servertest.StartMariaDB(ctx, servertest.Options{}); err == nil {
			var name string
			name, err = d.mariaDB.NewDatabase(ctx)
			d.url = d.mariaDB.URL(name)
		}
	}
	if err != nil {
		d.close()
		return nil, err
	}
	return d, nil
}

func (d *deployment) close() {
	if d.mariaDB != nil {
		d.mariaDB.Close()
	}
	if d.memcached != nil {
		d.memcached.Close()
	}
	os.RemoveAll(d.dir)
}

// quota leaves each network room for all the MACs that it will learn.
func (d *deployment) quota() int { return 16 + 2*(d.samples+block)/d.networks }

func (d *deployment) place(network int) (sw int, port flow.Port) {
	return network % d.switches, flow.Port(network/d.switches*2 + 1)
}

func (d *deployment) spec() string {
	var b strings.Builder
	b.WriteString("fabric:\n  nodes:\n")
	for i := range d.switches {
		fmt.Fprintf(&b, "    - {name: n%d, kind: switch, dpid: %d}\n", i, i+1)
	}
	for i := range d.networks {
		sw, port := d.place(i)
		fmt.Fprintf(&b, "---\n{tenant: t%d, network: n, app: learning, switches: [{name: s, node: n%d, rules: %d}], endpoints: [", i, sw, d.quota())
		for j, name := range []string{"a", "b"} {
			fmt.Fprintf(&b, "{name: %s, switch: s, host: n%d, interface: p%d, port_security: false}, ", name, sw, int(port)+j)
		}
		b.WriteString("]}\n")
	}
	return b.String()
}

// command returns a process that is killed when ctx or this program ends.
func command(ctx context.Context, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	return cmd
}

type controller struct {
	*api.Client
	cmd      *exec.Cmd
	log      bytes.Buffer
	openFlow string
}

func (d *deployment) startController(ctx context.Context, t tier) (*controller, error) {
	state := filepath.Join(d.dir, "state")
	os.Remove(filepath.Join(state, mapper.AddressFile)) // the last controller's
	args := []string{"controller", "--state", state, "--listen", "127.0.0.1:0", "--openflow", "tcp:127.0.0.1:0", "--db", d.url}
	if t.memcached {
		args = append(args, "--memcached", d.memcached.Addr)
	}
	if !t.process {
		args = append(args, "--cache-size", "0")
	}
	c := &controller{cmd: command(ctx, d.weft, args...)}
	c.cmd.Env, c.cmd.Stderr = append(os.Environ(), "WEFT_PPROF="+d.profile), &c.log
	if err := c.cmd.Start(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	if err := lab.Until(ctx, func() error { return c.find(state) }); err != nil {
		return nil, c.stop(err)
	}
	return c, nil
}

// find reads what a controller writes into its state folder once it is ready.
func (c *controller) find(state string) error {
	address, err1 := os.ReadFile(filepath.Join(state, mapper.AddressFile))
	openFlow, err2 := os.ReadFile(filepath.Join(state, mapper.OpenFlowAddressFile))
	token, err3 := trust.ReadToken(filepath.Join(state, mapper.AdminTokenFile))
	if err := errors.Join(err1, err2, err3); err != nil {
		return err
	}
	c.Client, c.openFlow = api.NewClient(strings.TrimSpace(string(address)), token), strings.TrimPrefix(strings.TrimSpace(string(openFlow)), "tcp:")
	return nil
}

// stop ends the controller, and adds the end of its log to a failure.
func (c *controller) stop(failure error) error {
	if c.Client != nil {
		c.Close()
	}
	_ = c.cmd.Process.Signal(syscall.SIGTERM) // it may have ended already
	_ = c.cmd.Wait()
	if log := c.log.Bytes(); failure != nil {
		return fmt.Errorf("%w\n%s", failure, log[max(len(log)-2000, 0):])
	}
	return nil
}

// connectNetworks connects the switches, and returns once they have every network.
func (d *deployment) connectNetworks(ctx context.Context, c *controller) (senders []sender, err error) {
	limited, cancel := context.WithTimeout(ctx, d.patience)
	defer cancel()
	if !d.applied {
		if _, err := c.Apply(limited, api.ApplyRequest{Files: []api.File{{Name: "cbench.yaml", Data: []byte(d.spec())}}}); err != nil {
			return nil, err
		}
		d.applied = true
	}
	switches := make([]*emulated, d.switches)
	for i := range switches {
		if switches[i], err = connect(ctx, c.openFlow, uint64(i+1), 2*(d.networks/d.switches+1)); err != nil {
			return nil, err
		}
	}
	for i := range d.networks {
		sw, port := d.place(i)
		s := sender{emulated: switches[sw]}
		if err := lab.Until(limited, func() (err error) { s.in, err = s.packetIn(port); return err }); err != nil {
			return nil, err
		}
		senders = append(senders, s)
	}
	return senders, lab.Until(limited, func() error { return c.allReady(limited) })
}

func (c *controller) allReady(ctx context.Context) error {
	networks, err := c.Networks(ctx)
	for _, n := range networks {
		if n.State != api.StateReady {
			return fmt.Errorf("network %s/%s is %s: %s", n.Tenant, n.Name, n.State, n.Problem)
		}
	}
	return err
}
