package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"os"
	"slices"
	"time"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/datapath/flow"
	of "github.com/weftnet/weft/datapath/openflow"
	"github.com/weftnet/weft/tenants"
)

// baselineVariable has this program be the controller that Weft is compared with.
const baselineVariable = "CBENCH_BASELINE"

func isBaseline() bool { return os.Getenv(baselineVariable) != "" }

// serveBaseline prints its address, and runs the learning app on each switch that connects.
func serveBaseline(ctx context.Context) error {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { listener.Close() })
	fmt.Println(listener.Addr())
	for {
		conn, err := listener.Accept()
		if ctx.Err() != nil {
			return nil
		} else if err != nil {
			return err
		}
		go func() {
			defer conn.Close()
			if err := (&bare{conn: conn}).run(); !errors.Is(err, io.EOF) {
				fmt.Fprintln(os.Stderr, "baseline:", err)
			}
		}()
	}
}

// bare is all that the learning app needs of a network: one real switch with two ports.
// The app runs on the goroutine that reads, and its rules go out as they are. Nothing is
// checked, kept or acknowledged.
type bare struct {
	container.Network
	conn     net.Conn
	topology container.Topology
	out      []byte
}

func (b *bare) Topology() container.Topology { return b.topology }

func (b *bare) Logf(format string, args ...any) {
	fmt.Fprintf(os.Stderr, "baseline: "+format+"\n", args...)
}

func (b *bare) Apply(changes ...container.Change) error {
	b.out = b.out[:0]
	for _, c := range changes {
		if slices.Equal(c.Rule.Actions, []flow.Action{flow.Output(flow.PortEndpoints)}) { // the same, on a switch without links
			c.Rule.Actions = []flow.Action{flow.Output(flow.PortFlood)}
		}
		mod, err := of.FlowModFrom(c.Rule)
		if err != nil {
			return err
		}
		if c.Op == container.OpDeleteRule {
			mod.Command = of.FlowDeleteStrict
		}
		if b.out, err = of.Append(b.out, 0, mod); err != nil {
			return err
		}
	}
	_, err := b.conn.Write(b.out)
	return err
}

func (b *bare) run() error {
	sw := container.Switch{ID: 1, Name: "s", MaxRules: math.MaxInt32}
	ports := []container.Port{{Switch: 1, Number: 1, Up: true, Endpoint: "a"}, {Switch: 1, Number: 2, Up: true, Endpoint: "b"}}
	b.topology = container.Topology{Switches: []container.Switch{sw}, Ports: ports}
	app := tenants.NewLearning()
	for _, event := range []container.Event{
		container.SwitchUp{Switch: sw}, container.PortAdded{Port: ports[0]}, container.PortAdded{Port: ports[1]}, container.TopologyChanged{},
	} {
		if err := app.Handle(b, event); err != nil {
			return err
		}
	}
	for r := bufio.NewReader(b.conn); ; {
		m, _, err := receive(r)
		if in, ok := m.(*of.PacketIn); ok {
			err = app.Handle(b, container.PacketIn{Switch: 1, InPort: flow.Port(in.Match[0].Value.Lo), Frame: in.Frame})
		}
		if err != nil {
			return err
		}
	}
}

// startBaseline returns the address of a new baseline, which runs until ctx ends.
func startBaseline(ctx context.Context) (address string, err error) {
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	cmd := command(ctx, self)
	cmd.Env, cmd.Stderr, cmd.WaitDelay = append(os.Environ(), baselineVariable+"=1"), os.Stderr, time.Second
	out, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return "", fmt.Errorf("starting the baseline: %w", err)
	}
	_, err = fmt.Fscanln(out, &address)
	go func() { _ = cmd.Wait() }() // it is killed
	return address, err
}
