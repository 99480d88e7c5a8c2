// Package ovstest runs a real Open vSwitch for a test. It uses the dummy datapath,
// which is the userspace one on ports that are only queues and files, so it needs no
// privilege and touches no interface.
package ovstest

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

const patience = time.Minute

// A Daemon is ovs-vswitchd and its database. Its methods fail the test on any error.
type Daemon struct {
	t   testing.TB
	dir string
}

// Start runs both until the test ends. Without Open vSwitch it skips the test, or in
// CI fails it.
func Start(t testing.TB) *Daemon {
	t.Helper()
	for _, program := range []string{"ovsdb-tool", "ovsdb-server", "ovs-vswitchd", "ovs-vsctl", "ovs-ofctl"} {
		if _, err := exec.LookPath(locate(program)); err != nil && os.Getenv("CI") == "true" {
			t.Fatalf("Open vSwitch is not installed: %v", err)
		} else if err != nil {
			t.Skipf("Open vSwitch is not installed: %v", err)
		}
	}
	dir, err := os.MkdirTemp("", "ovs") // a test's own folder can be too long for a socket's name
	if err != nil {
		t.Fatal(err)
	}
	d := &Daemon{t, dir}
	t.Cleanup(func() {
		if log, _ := os.ReadFile(d.path("ovs-vswitchd.log")); t.Failed() {
			t.Logf("ovs-vswitchd's log ends:\n%s", log[max(0, len(log)-3000):])
		}
		os.RemoveAll(dir)
	})
	d.Run("ovsdb-tool", "create")
	d.start("db.sock", "ovsdb-server", "--remote=punix:"+d.path("db.sock"))
	d.Run("ovs-vsctl", "--no-wait", "init", "--", "set", "Open_vSwitch", ".", "other_config:vlan-limit=2")
	d.start("ctl", "ovs-vswitchd", "--enable-dummy=override", "--disable-system", "--disable-system-route", "--unixctl="+d.path("ctl"))
	return d
}

// locate finds a daemon for a user whose PATH lacks /usr/sbin.
func locate(program string) string {
	if path, err := exec.LookPath("/usr/sbin/" + program); err == nil {
		return path
	}
	return program
}

func (d *Daemon) path(name string) string { return filepath.Join(d.dir, name) }

func (d *Daemon) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(locate(program), args...)
	cmd.Env = append(os.Environ(), "OVS_RUNDIR="+d.dir, "OVS_DBDIR="+d.dir, "OVS_LOGDIR="+d.dir, "OVS_SYSCONFDIR="+d.dir)
	return cmd
}

// start runs a daemon, and waits until it listens on a socket.
func (d *Daemon) start(socket, program string, args ...string) {
	d.t.Helper()
	cmd := d.command(program, append(args, "--log-file", "-vconsole:off", "-vsyslog:off")...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	d.check(cmd.Start())
	d.t.Cleanup(func() {
		_ = cmd.Process.Kill() // it may have died, which the test has noticed
		_ = cmd.Wait()
	})
	for end := time.Now().Add(patience); ; time.Sleep(2 * time.Millisecond) {
		conn, err := net.Dial("unix", d.path(socket))
		if err == nil || time.Now().After(end) {
			d.check(err)
			conn.Close()
			return
		}
	}
}

func (d *Daemon) dial(socket string) net.Conn {
	d.t.Helper()
	conn, err := net.Dial("unix", d.path(socket))
	d.check(err)
	return conn
}

func (d *Daemon) check(err error) {
	d.t.Helper()
	if err != nil {
		d.t.Fatal(err)
	}
}

// Run runs one of Open vSwitch's programs, such as ovs-vsctl, and returns its output.
func (d *Daemon) Run(program string, args ...string) string {
	d.t.Helper()
	if program == "ovs-vsctl" || program == "ovs-ofctl" {
		args = append([]string{fmt.Sprint("--timeout=", patience.Seconds())}, args...)
	}
	out, err := d.command(program, args...).CombinedOutput()
	if err != nil {
		d.t.Fatalf("%s %s: %v\n%s", program, strings.Join(args, " "), err, out)
	}
	return string(out)
}

// Control does what ovs-appctl does, without a process. Each call has a connection of
// its own, so the daemon goes round its main loop between any two.
func (d *Daemon) Control(command string, args ...string) string {
	d.t.Helper()
	conn := d.dial("ctl")
	defer conn.Close()
	d.check(conn.SetDeadline(time.Now().Add(patience)))
	d.check(json.NewEncoder(conn).Encode(map[string]any{"id": 0, "method": command, "params": append([]string{}, args...)}))
	var reply struct{ Result, Error string }
	if d.check(json.NewDecoder(conn).Decode(&reply)); reply.Error != "" {
		d.t.Fatalf("%s %s: %s", command, strings.Join(args, " "), reply.Error)
	}
	return reply.Result
}

// Sync empties the datapath's flow cache, which lags behind the tables. After it,
// frames meet the newest rules, and counters are up to date.
func (d *Daemon) Sync() {
	d.t.Helper()
	d.Control("revalidator/purge")
}
