package lab

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
)

// OpenVSwitchPrograms are those that a lab with switches needs.
var OpenVSwitchPrograms = []string{"ovsdb-tool", "ovsdb-server", "ovs-vswitchd", "ovs-vsctl", "ovs-ofctl", "ovs-appctl"}

// An OpenVSwitch is the two daemons on one machine, with all their files in the lab's folder.
type OpenVSwitch struct {
	// Daemon is the ovs-vswitchd that was started last. It does all the forwarding.
	Daemon *Process

	lab     *Lab
	machine *Machine
	dir     string
}

// StartOpenVSwitch starts both daemons on a machine, with no bridge.
func (l *Lab) StartOpenVSwitch(ctx context.Context, m *Machine) (*OpenVSwitch, error) {
	o := &OpenVSwitch{lab: l, machine: m, dir: filepath.Join(l.Dir, "ovs-"+m.Name)}
	if err := os.Mkdir(o.dir, 0o700); err != nil {
		return nil, err
	}
	if _, err := o.Run(ctx, "ovsdb-tool", "create"); err != nil {
		return nil, err
	}
	database, err := l.Start(m.Namespace, "ovsdb-server on "+m.Name, o.command("ovsdb-server", "--remote=punix:db.sock", "-vconsole:warn"))
	if err != nil {
		return nil, err
	}
	if err := database.Await(ctx, func() error { return o.vsctl(ctx, "--no-wait", "init") }); err != nil {
		return nil, err
	}
	return o, o.StartDaemon()
}

// StartDaemon starts ovs-vswitchd. After one that was killed, the bridges come back
// with their ports and controllers, and with empty tables.
func (o *OpenVSwitch) StartDaemon() (err error) {
	cmd := o.command("ovs-vswitchd", "--pidfile", "-vconsole:warn", "-vrconn:console:info", "-vsyslog:off")
	o.Daemon, err = o.lab.Start(o.machine.Namespace, "ovs-vswitchd on "+o.machine.Name, cmd)
	return err
}

// Run runs one of Open vSwitch's programs against these daemons.
func (o *OpenVSwitch) Run(ctx context.Context, program string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	return o.machine.Run(ctx, o.command(program, args...))
}

func (o *OpenVSwitch) vsctl(ctx context.Context, args ...string) error {
	_, err := o.Run(ctx, "ovs-vsctl", args...)
	return err
}

func (o *OpenVSwitch) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Env = append(os.Environ(), "OVS_RUNDIR="+o.dir, "OVS_DBDIR="+o.dir, "OVS_LOGDIR="+o.dir, "OVS_SYSCONFDIR="+o.dir)
	return cmd
}
