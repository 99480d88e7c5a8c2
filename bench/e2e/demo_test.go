package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/weftnet/weft/bench/internal/lab"
)

var users = map[string]*syscall.Credential{"root": nil, "nobody": {Uid: 65534, Gid: 65534}}

// A demoRun has its own copy of weft and its own temporary folder, by which its
// processes and files can be told from all others.
type demoRun struct {
	dir, weft string
	user      *syscall.Credential
	cmd       *exec.Cmd
}

func newDemoRun(t *testing.T, user *syscall.Credential) *demoRun {
	t.Helper()
	requireRoot(t)
	dir, err := os.MkdirTemp("", "weft-demo-test-") // t.TempDir is closed to other users
	check(t, err)
	t.Cleanup(func() { check(t, os.RemoveAll(dir)) })
	d := &demoRun{dir: dir, weft: filepath.Join(dir, "weft"), user: user}
	// Were this process to write the copy, another test's fork could hold it open, and it could not run.
	check(t, exec.Command("install", "-m", "755", weftBinary, d.weft).Run())
	check(t, errors.Join(os.Chmod(dir, 0o755), os.Mkdir(d.tmp(), 0o700), os.Chmod(d.tmp(), 0o777)))
	return d
}

func (d *demoRun) tmp() string { return filepath.Join(d.dir, "tmp") }

// command runs as the demo's user, in a process group of its own like a shell's job.
func (d *demoRun) command(args ...string) *exec.Cmd {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir, cmd.Env = d.tmp(), []string{"PATH=" + os.Getenv("PATH"), "TMPDIR=" + d.tmp(), "HOME=" + d.tmp()}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: d.user, Setpgid: true, Pdeathsig: syscall.SIGKILL}
	return cmd
}

// start runs the demo with no other program within its reach.
func (d *demoRun) start(t *testing.T, flags ...string) {
	t.Helper()
	out, err := os.Create(filepath.Join(d.dir, "output"))
	check(t, err)
	defer out.Close()
	d.cmd = d.command(append([]string{d.weft, "demo"}, flags...)...)
	d.cmd.Env = append(d.cmd.Env, "PATH=")
	d.cmd.Stdout, d.cmd.Stderr = out, out
	check(t, d.cmd.Start())
	t.Cleanup(func() {
		if d.cmd.Process.Kill() == nil {
			_ = d.cmd.Wait()
		}
	})
}

func (d *demoRun) output(t *testing.T) string {
	out, err := os.ReadFile(filepath.Join(d.dir, "output"))
	check(t, err)
	return string(out)
}

func (d *demoRun) awaitOutput(t *testing.T, text string) {
	t.Helper()
	check(t, lab.Until(t.Context(), func() error {
		if out := d.output(t); !strings.Contains(out, text) {
			return fmt.Errorf("the demo has not printed %q:\n%s", text, out)
		}
		return nil
	}))
}

func (d *demoRun) pressCtrlC(t *testing.T) {
	check(t, syscall.Kill(-d.cmd.Process.Pid, syscall.SIGINT))
}

// leftProcesses also stands for namespaces, which only these processes hold.
func (d *demoRun) leftProcesses() (left error) {
	paths, _ := filepath.Glob("/proc/[0-9]*/cmdline") // the pattern is valid
	for _, path := range paths {
		if line, _ := os.ReadFile(path); bytes.HasPrefix(line, []byte(d.weft)) {
			left = errors.Join(left, fmt.Errorf("still running: %q", line))
		}
	}
	return left
}

func (d *demoRun) expectNothingLeft(t *testing.T) {
	t.Helper()
	check(t, d.leftProcesses())
	files, err := os.ReadDir(d.tmp())
	check(t, err)
	if len(files) > 0 {
		t.Errorf("files are left: %v", files)
	}
}

func forEachUser(t *testing.T, test func(*testing.T, *demoRun)) {
	t.Parallel()
	for name, user := range users {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := newDemoRun(t, user)
			lab.Require(t, "user namespaces", d.command("unshare", "--map-root-user", "--net", "true").Run())
			test(t, d)
		})
	}
}

func TestDemoPasses(t *testing.T) {
	forEachUser(t, func(t *testing.T, d *demoRun) {
		d.start(t)
		if err := d.cmd.Wait(); err != nil {
			t.Fatalf("%v\n%s", err, d.output(t))
		}
		path := "with eBPF"
		if d.user != nil {
			path = "forwards in Go"
		}
		expectWords(t, d.output(t), path, "LABEL", "Isolation", "Gbit/s", "All checks passed")
		d.expectNothingLeft(t)
	})
}

func TestDemoInterrupted(t *testing.T) {
	forEachUser(t, func(t *testing.T, d *demoRun) {
		for _, moment := range []string{"A controller", "Two tenants", "Throughput"} {
			d.start(t)
			d.awaitOutput(t, moment)
			d.pressCtrlC(t)
			if d.cmd.Wait() == nil && !strings.Contains(d.output(t), "All checks passed") {
				t.Errorf("an interrupted demo exited with 0:\n%s", d.output(t))
			}
			d.expectNothingLeft(t)
		}
	})
}

func TestDemoKilledTakesItsProcessesAlong(t *testing.T) {
	forEachUser(t, func(t *testing.T, d *demoRun) {
		d.start(t, "--keep")
		d.awaitOutput(t, "Traffic")
		if d.leftProcesses() == nil {
			t.Fatal("the test cannot see the demo's processes")
		}
		check(t, d.cmd.Process.Kill())
		check(t, lab.Until(t.Context(), d.leftProcesses))
	})
}

func TestDemoKeptPrintsCommandsThatWork(t *testing.T) {
	forEachUser(t, func(t *testing.T, d *demoRun) {
		d.start(t, "--keep")
		d.awaitOutput(t, "Ctrl-C")
		functions := strings.Join(regexp.MustCompile(`(?m)^ +\w+\(\) .*$`).FindAllString(d.output(t), -1), "\n")
		out, err := d.command("sh", "-ec", functions+"\nweft get endpoints\nglobex_mail cat /proc/net/fib_trie").CombinedOutput()
		if err != nil {
			t.Fatalf("%v\n%s\n%s", err, functions, out)
		}
		expectWords(t, string(out), "cache", "|-- 10.9.0.14")

		d.pressCtrlC(t)
		if err := d.cmd.Wait(); err != nil {
			t.Errorf("%v\n%s", err, d.output(t))
		}
		d.expectNothingLeft(t)
	})
}

func TestDemoExplainsClosedUserNamespaces(t *testing.T) {
	t.Parallel()
	d := newDemoRun(t, nil)
	// The limit belongs to the user namespace that unshare makes, not to the machine.
	const script = `echo 0 >/proc/sys/user/max_user_namespaces; exec setpriv --bounding-set -all --inh-caps -all "$0" demo`
	out, err := d.command("unshare", "--map-root-user", "sh", "-ec", script, d.weft).CombinedOutput()
	if err == nil {
		t.Errorf("the demo exited with 0:\n%s", out)
	}
	expectWords(t, string(out), "user namespace", "sudo")
	d.expectNothingLeft(t)
}

// The first topology has parallel links, a self-loop, a repeated label and an island. The second has no cycle.
var demoTopologies = map[string]string{
	"root": `graph [ multigraph 1
  node [ id 0 label "São Paulo" ] node [ id 1 label "A name too long for an interface" ] node [ id 2 label "controller" ]
  node [ id 3 label "Lima" ] node [ id 4 label "Lima" ]
  edge [ source 0 target 1 ] edge [ source 0 target 1 ] edge [ source 1 target 2 ] edge [ source 2 target 3 ]
  edge [ source 3 target 0 ] edge [ source 3 target 3 ] ]`,
	"nobody": `fabric:
  nodes: [{name: a, kind: switch, dpid: 1}, {name: b, kind: host}, {name: c, kind: switch}]
  links: [{ends: ["a:1", b], bandwidth: 1Gbit}, {ends: [b, c]}]`,
}

func TestDemoOfAFabric(t *testing.T) {
	forEachUser(t, func(t *testing.T, d *demoRun) {
		file, want := filepath.Join(d.dir, "topology"), []string{"5 nodes", "all 5 links", "with eBPF", "numbered datagrams arrived", "paused for"}
		text := demoTopologies["root"]
		if d.user != nil {
			text, want = demoTopologies["nobody"], []string{"3 nodes", "in Go", "marked as broken", "came back"}
		}
		check(t, os.WriteFile(file, []byte(text), 0o644))
		d.start(t, "--fabric", file, "--keep")
		d.awaitOutput(t, "A failure")
		d.awaitOutput(t, "Ctrl-C")
		expectWords(t, d.output(t), append(want, "10Mbit reserved", "VLAN tags", "All checks passed")...)

		functions := strings.Join(regexp.MustCompile(`(?m)^ +(\w+\(\)|weft get) .*$`).FindAllString(d.output(t), -1), "\n")
		out, err := d.command("sh", "-ec", functions).CombinedOutput()
		if err != nil {
			t.Fatalf("%v\n%s\n%s", err, functions, out)
		}
		expectWords(t, string(out), "s1:2")
		d.pressCtrlC(t)
		if err := d.cmd.Wait(); err != nil {
			t.Errorf("%v\n%s", err, d.output(t))
		}
		d.expectNothingLeft(t)
	})
}
