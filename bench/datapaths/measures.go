package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/bench/internal/lab"
)

// A measure runs on a wire for some seconds, and records what it finds.
type measure struct {
	name string
	take func(ctx context.Context, w *wire, seconds int, found readings) error
}

func (m measure) String() string { return m.name }

var measures = []measure{
	{"tcp", measureTCP},
	{"udp", measureUDP},
	{"latency", measureLatency},
	{"connect", measureConnecting},
	{"idle", measureIdle},
	{"hold", holding(connectionBytes, (*wire).firstFirewall, "connections")},
	{"hold-nat", holding(translatedBytes, (*wire).firstSourceNAT, "nat")},
	{"change", measureChanging},
	{"caps", measureCaps},
}

const (
	serverPort   = 5201
	datagramSize = 64
)

func measureTCP(ctx context.Context, w *wire, seconds int, found readings) error {
	bytesPerSecond, err := w.iperf(ctx, seconds)
	found[throughput] = bytesPerSecond * 8 / 1e9
	return err
}

func measureUDP(ctx context.Context, w *wire, seconds int, found readings) error {
	bytesPerSecond, err := w.iperf(ctx, seconds, "--udp", "--bitrate", "0", "--length", strconv.Itoa(datagramSize))
	found[packetRate] = bytesPerSecond / datagramSize / 1e3
	return err
}

// iperf returns the rate at which the server received.
func (w *wire) iperf(ctx context.Context, seconds int, args ...string) (bytesPerSecond float64, err error) {
	out, err := w.runPair(ctx, seconds, []string{"iperf3", "--server"},
		append([]string{"iperf3", "--client", w.server.IPv4.String(), "--json", "--time", strconv.Itoa(seconds)}, args...))
	if err != nil {
		return 0, err
	}
	var report struct {
		Error string
		End   struct {
			Received struct{ Bytes, Seconds float64 } `json:"sum_received"`
		}
	}
	if err := json.Unmarshal([]byte(out), &report); err != nil {
		return 0, fmt.Errorf("iperf3's report: %w", err)
	}
	if report.End.Received.Seconds == 0 {
		return 0, fmt.Errorf("iperf3 reports nothing received: %s", report.Error)
	}
	return report.End.Received.Bytes / report.End.Received.Seconds, nil
}

var sockperfMedian = regexp.MustCompile(`percentile 50\.000 = +([0-9.]+)`)

func measureLatency(ctx context.Context, w *wire, seconds int, found readings) error {
	at := []string{"--tcp", "--ip", w.server.IPv4.String()}
	out, err := w.runPair(ctx, seconds, append([]string{"sockperf", "server"}, at...),
		append([]string{"sockperf", "ping-pong", "--time", strconv.Itoa(seconds)}, at...))
	if err != nil {
		return err
	}
	match := sockperfMedian.FindStringSubmatch(out)
	if match == nil {
		return fmt.Errorf("sockperf reports no median:\n%s", out)
	}
	found[latency], err = strconv.ParseFloat(match[1], 64)
	return err
}

// runPair runs a server and then its client, and returns what the client prints.
func (w *wire) runPair(ctx context.Context, seconds int, server, client []string) (string, error) {
	// A port of its own spares each server the connections that the last left closing.
	w.servers++
	port := serverPort + w.servers
	command := func(args []string) *exec.Cmd {
		return exec.Command(args[0], append(args[1:], "--port", strconv.Itoa(port))...)
	}
	p, err := w.Start(w.server.Namespace, server[0], command(server))
	if err != nil {
		return "", err
	}
	defer p.Kill()
	if err := p.Await(ctx, func() error { return listening(p, port) }); err != nil {
		return "", err
	}
	ctx, cancel := context.WithTimeout(ctx, time.Duration(seconds)*time.Second+lab.Patience)
	defer cancel()
	return w.client.Run(ctx, command(client))
}

// listening looks for a TCP listener without connecting, which the server would
// take for a client.
func listening(p *lab.Process, port int) error {
	listener := regexp.MustCompile(fmt.Sprintf(`:%04X 0+:0000 0A `, port))
	for _, table := range []string{"tcp", "tcp6"} {
		sockets, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/%s", p.PID(), table))
		if err != nil {
			return err
		}
		if listener.Match(sockets) {
			return nil
		}
	}
	return fmt.Errorf("nothing listens on port %d", port)
}

// measureIdle records the costlier of the two agents, once the flows of the
// earlier measures have aged out.
func measureIdle(ctx context.Context, w *wire, seconds int, found readings) error {
	if w.Controller == nil {
		return nil
	}
	for _, h := range w.Hosts {
		_, err := h.AwaitStatus(ctx, "no flows left", func(s lab.HostStatus) bool { return s.Packets > 0 && s.Flows == 0 })
		if err != nil {
			return err
		}
	}
	var before [2]time.Duration
	for i, h := range w.Hosts {
		var err error
		if before[i], err = processorTime(h.Agent); err != nil {
			return err
		}
	}
	start := time.Now()
	if err := pause(ctx, time.Duration(seconds)*time.Second); err != nil {
		return err
	}
	for i, h := range w.Hosts {
		after, err := processorTime(h.Agent)
		if err != nil {
			return err
		}
		resident, err := residentBytes(h.Agent)
		if err != nil {
			return err
		}
		found[idleCPU] = max(found[idleCPU], 100*(after-before[i]).Seconds()/time.Since(start).Seconds())
		found[idleMemory] = max(found[idleMemory], float64(resident)/(1<<20))
	}
	return nil
}

// processorTime reads the process's CPU clock. The ticks in /proc are too coarse
// for a fraction of a per cent.
func processorTime(p *lab.Process) (time.Duration, error) {
	clock := int32(^p.PID()<<3 | 2) // as clock_getcpuclockid(3) makes it
	var now unix.Timespec
	if err := unix.ClockGettime(clock, &now); err != nil {
		return 0, fmt.Errorf("%s: read its CPU clock: %w", p.Name, err)
	}
	return time.Duration(now.Nano()), nil
}

func residentBytes(p *lab.Process) (int, error) {
	statm, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", p.PID()))
	if err != nil {
		return 0, err
	}
	pages, err := strconv.Atoi(strings.Fields(string(statm))[1])
	return pages * os.Getpagesize(), err
}
