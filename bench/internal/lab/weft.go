package lab

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// Offload is a value of the agent's --offload flag.
type Offload string

// The values of the agent's --offload flag.
const (
	OffloadAuto Offload = "auto"
	OffloadOff  Offload = "off"
)

// ControllerAddr returns where the controller listens, or the list of all Controllers.
func (l *Lab) ControllerAddr() string {
	if len(l.Controllers) == 0 {
		return netip.AddrPortFrom(l.controllerIP, ControllerPort).String()
	}
	return Addrs(l.Controllers...)
}

// ControllerFile returns the path of a file in the state folder of the controller,
// or of the first of Controllers.
func (l *Lab) ControllerFile(name string) string {
	if len(l.Controllers) == 0 {
		return filepath.Join(l.Dir, "controller", name)
	}
	return l.Controllers[0].File(name)
}

// ClientEnv returns the environment that makes weft the lab's administrator.
func (l *Lab) ClientEnv() []string {
	return []string{"WEFT_CONTROLLER=" + l.ControllerAddr(), "WEFT_TOKEN_FILE=" + l.ControllerFile("admin.token")}
}

// StartWeft starts the controller, and an agent on each host.
func (l *Lab) StartWeft(ctx context.Context, offload Offload) error {
	if err := l.StartController(ctx); err != nil {
		return err
	}
	const together = 4
	for hosts := range slices.Chunk(l.Hosts, together) {
		for _, h := range hosts {
			if err := h.launchAgent(offload); err != nil {
				return err
			}
		}
		if err := l.awaitAgents(ctx, hosts...); err != nil {
			return err
		}
	}
	return nil
}

// StartController starts the controller on the state of any before it, and
// returns once it answers.
func (l *Lab) StartController(ctx context.Context) (err error) {
	args := []string{"controller", "--state", l.ControllerFile(""), "--listen", l.ControllerAddr()}
	cmd := exec.Command(l.binary, append(args, l.ControllerFlags...)...)
	if l.Controller, err = l.Start(l.Underlay, "controller", cmd); err != nil {
		return err
	}
	return l.Controller.Await(ctx, func() error {
		for _, token := range []string{"admin.token", "host.token"} {
			if _, err := os.Stat(l.ControllerFile(token)); err != nil {
				return err
			}
		}
		_, err := Get[HostStatus](ctx, l, "hosts")
		return err
	})
}

// AgentArgs returns the command line of an agent on this host that claims a
// name, and keeps its state in the lab's folder of the name state.
func (h *Host) AgentArgs(name, state string, offload Offload) []string {
	l := h.lab
	return []string{
		l.binary, "agent", "--state", filepath.Join(l.Dir, state), "--name", name, "--controller", l.ControllerAddr(),
		"--token-file", l.ControllerFile("host.token"), "--tunnel-ip", h.IP.String(), "--offload", string(offload),
	}
}

// StartAgent starts the host's agent on the state of any before it, and returns
// once the controller has heard from it. A wrapper is a command that runs the agent.
func (h *Host) StartAgent(ctx context.Context, offload Offload, wrapper ...string) error {
	if err := h.launchAgent(offload, wrapper...); err != nil {
		return err
	}
	return h.lab.awaitAgents(ctx, h)
}

func (h *Host) launchAgent(offload Offload, wrapper ...string) (err error) {
	args := slices.Concat(wrapper, h.AgentArgs(h.Name, h.state, offload))
	h.Agent, err = h.lab.Start(h.Namespace, "agent on "+h.Name, exec.Command(args[0], args[1:]...))
	return err
}

func (l *Lab) awaitAgents(ctx context.Context, hosts ...*Host) error {
	var all []HostStatus
	for _, h := range hosts {
		reported := func(s HostStatus) bool { return s.Name == h.Name && s.Connected && s.Datapath != "" }
		if slices.ContainsFunc(all, reported) {
			continue
		}
		err := h.Agent.Await(ctx, func() (err error) {
			if all, err = Get[HostStatus](ctx, l, "hosts"); err == nil && !slices.ContainsFunc(all, reported) {
				err = fmt.Errorf("host %s has not reported", h.Name)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Weft runs a client command as the administrator, in the lab's folder.
func (l *Lab) Weft(ctx context.Context, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	cmd := exec.Command(l.binary, args...)
	cmd.Dir, cmd.Env = l.Dir, append(os.Environ(), l.ClientEnv()...)
	return l.Underlay.Run(ctx, cmd)
}

// WriteSpec writes documents to a new file, and returns its path.
func (l *Lab) WriteSpec(documents ...string) (string, error) {
	file, err := os.CreateTemp(l.Dir, "spec-*.yaml")
	if err != nil {
		return "", err
	}
	defer file.Close()
	_, err = file.WriteString(strings.Join(documents, "---\n"))
	return file.Name(), err
}

// Apply applies documents, and returns once the hosts enforce them.
func (l *Lab) Apply(ctx context.Context, documents ...string) error {
	path, err := l.WriteSpec(documents...)
	if err != nil {
		return err
	}
	_, err = l.Weft(ctx, "apply", "-f", path, "--wait")
	return err
}

// Get returns the objects that "weft get KIND" lists.
func Get[T any](ctx context.Context, l *Lab, kind string, flags ...string) ([]T, error) {
	out, err := l.Weft(ctx, append([]string{"get", kind, "-o", "json"}, flags...)...)
	if err != nil {
		return nil, err
	}
	var objects []T
	if err := json.Unmarshal([]byte(out), &objects); err != nil {
		return nil, fmt.Errorf("weft get %s: %w in %q", kind, err, out)
	}
	return objects, nil
}

// HostStatus is an object of "weft get hosts". Its counters may be a second old.
type HostStatus struct {
	Name             string         `json:"name"`
	Connected        bool           `json:"connected"`
	Controller       string         `json:"controller"`
	TunnelIP         string         `json:"tunnel_ip"`
	Datapath         string         `json:"datapath"`
	DatapathReason   string         `json:"datapath_reason"`
	Networks         int            `json:"networks"`
	Endpoints        int            `json:"endpoints"`
	Flows            int            `json:"flows"`
	OffloadedFlows   int            `json:"offloaded_flows"`
	Packets          int            `json:"packets"`
	OffloadedPackets int            `json:"offloaded_packets"`
	Changes          int            `json:"changes"`
	Drops            map[string]int `json:"drops"`
}

// Status returns what the controller says of the host.
func (h *Host) Status(ctx context.Context) (HostStatus, error) {
	hosts, err := Get[HostStatus](ctx, h.lab, "hosts")
	if err != nil {
		return HostStatus{}, err
	}
	for _, status := range hosts {
		if status.Name == h.Name {
			return status, nil
		}
	}
	return HostStatus{}, fmt.Errorf("weft get hosts does not list %s", h.Name)
}

// AwaitStatus returns the host's status once it meets a condition, which want describes.
func (h *Host) AwaitStatus(ctx context.Context, want string, condition func(HostStatus) bool) (status HostStatus, err error) {
	err = Until(ctx, func() (err error) {
		if status, err = h.Status(ctx); err == nil && !condition(status) {
			err = fmt.Errorf("want %s, have %+v", want, status)
		}
		return err
	})
	return status, err
}
