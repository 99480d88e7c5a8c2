// Package demo is "weft demo": a small deployment on one machine that shows
// Weft at work and checks what it shows.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/weftnet/weft/bench/internal/lab"
)

// Options adjust the demo.
type Options struct {
	// Keep leaves the deployment running until the context ends or Ctrl-C.
	Keep bool
	// Fabric names a GML, GraphML or spec file, whose topology the demo then runs.
	Fabric string
	// Out receives the demo's report. Nil means standard output.
	Out io.Writer
}

var errInterrupted = errors.New("the demo was interrupted, and has cleaned up")

// Run runs the demo, and returns an error if one of its checks fails. The
// calling program must be weft: the controller and the agents are copies of it,
// and without root Run repeats the program's command line in a user namespace.
func Run(ctx context.Context, options Options) (err error) {
	if options.Out == nil {
		options.Out = os.Stdout
	}
	// A closed terminal or pipe must clean up just as Ctrl-C does.
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()

	binary, err := os.Executable()
	if err != nil {
		return err
	}
	if err := lab.Permitted(); err != nil {
		if inUserNamespace() {
			return userNamespacesClosed(err)
		}
		return rerunInUserNamespace(ctx, binary, options.Out)
	}

	d := &demo{out: options.Out}
	hosts, parts := 3, d.parts()
	if options.Fabric != "" {
		f, err := d.readFabric(options.Fabric)
		if err != nil {
			return err
		}
		hosts, parts = len(f.spec.Nodes), f.parts()
	}
	if d.lab, err = lab.New(lab.Config{Binary: binary, Hosts: hosts}); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.lab.Close()) }()

	err = d.show(ctx, parts)
	switch {
	case ctx.Err() != nil:
		return errInterrupted
	case err != nil:
		return err
	case !options.Keep:
		d.printf("\nAll checks passed. To look around, run it with --keep.\n")
		return nil
	}
	d.printHints(binary)
	<-ctx.Done()
	return nil
}

type demo struct {
	lab          *lab.Lab
	out          io.Writer
	acme, globex tenant
	suggestions  []string // commands to try, besides those of every demo
}

// A tenant's web and db have the addresses of the other tenant's. Its third
// guest, if it has one, has addresses of its own.
type tenant struct {
	name           string
	web, db, third *lab.Guest
}

func (t tenant) guests() []*lab.Guest {
	if t.third == nil {
		return []*lab.Guest{t.web, t.db}
	}
	return []*lab.Guest{t.web, t.db, t.third}
}

func (d *demo) tenants() []tenant { return []tenant{d.acme, d.globex} }

type part struct {
	title string
	run   func(context.Context) error
}

func (d *demo) parts() []part {
	return []part{
		{"A controller and three hosts, each in its own network namespace", d.startHosts},
		{"Two tenants with the same addresses, as the database maps them", d.addTenants},
		{"Traffic", d.showTraffic},
		{"Isolation", d.showIsolation},
		{"Throughput", d.showThroughput},
	}
}

func (d *demo) show(ctx context.Context, parts []part) error {
	for _, part := range parts {
		d.printf("\n%s\n", part.title)
		if err := part.run(ctx); err != nil {
			return fmt.Errorf("a check of the demo failed: %w", err)
		}
	}
	return nil
}

func offload() lab.Offload {
	if inUserNamespace() {
		return lab.OffloadOff
	}
	return lab.OffloadAuto
}

// forwarding says how a host forwards.
func forwarding(status lab.HostStatus) string {
	switch {
	case status.Datapath == "ebpf":
		return "in the kernel, with eBPF"
	case inUserNamespace():
		return "in Go (eBPF needs root)"
	default:
		return fmt.Sprintf("in Go (%s)", status.DatapathReason)
	}
}

func (d *demo) startHosts(ctx context.Context) error {
	if err := d.lab.StartWeft(ctx, offload()); err != nil {
		return err
	}
	for _, h := range d.lab.Hosts {
		status, err := h.Status(ctx)
		if err != nil {
			return err
		}
		d.passed("%s (%s) forwards %s", h.Name, h.IP, forwarding(status))
	}
	return nil
}

func (d *demo) addTenants(ctx context.Context) (err error) {
	if d.acme, err = d.addTenant("acme", "cache", 13); err != nil {
		return err
	}
	if d.globex, err = d.addTenant("globex", "mail", 14); err != nil {
		return err
	}
	var specs []string
	for _, t := range d.tenants() {
		specs = append(specs, lab.Spec(t.name, "shop", t.guests()...))
	}
	if err := d.lab.Apply(ctx, specs...); err != nil {
		return err
	}
	return d.showMappings(ctx)
}

func (d *demo) addTenant(name, third string, thirdNumber byte) (tenant, error) {
	web, err1 := d.lab.Hosts[0].AddGuest("web", 11)
	db, err2 := d.lab.Hosts[1].AddGuest("db", 12)
	other, err3 := d.lab.Hosts[2].AddGuest(third, thirdNumber)
	return tenant{name, web, db, other}, errors.Join(err1, err2, err3)
}

// printf ignores errors: a reader that has gone ends the demo with SIGPIPE.
func (d *demo) printf(format string, args ...any) { _, _ = fmt.Fprintf(d.out, format, args...) }

func (d *demo) passed(format string, args ...any) { d.printf("  ok  "+format+"\n", args...) }
