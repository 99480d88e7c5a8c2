package main

import (
	"bufio"
	"context"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/weftnet/weft/schema/spec"
)

// The tests run this binary again as the command.
const asCommand = "WEFT_TEST_AS_COMMAND"

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		main()
		return
	}
	os.Exit(m.Run())
}

// A shell runs the command in a folder of its own, whose controller is in "state".
type shell struct {
	*testing.T
	dir string
}

func (s shell) command(line string) *exec.Cmd {
	self, err := os.Executable()
	if err != nil {
		s.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(s.Context(), 5*time.Minute)
	s.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, self, strings.Fields(line)...)
	cmd.Dir, cmd.Env = s.dir, []string{asCommand + "=1", "WEFT_TOKEN_FILE=state/admin.token", "GORACE=atexit_sleep_ms=0"}
	return cmd
}

// expect runs a command line, and matches its standard output and error.
func (s shell) expect(line, stdin string, status int, stdout, stderr string) {
	s.Helper()
	var out, errs strings.Builder
	cmd := s.command(line)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(stdin), &out, &errs
	err := cmd.Run()
	matches := func(pattern, text string) bool { return regexp.MustCompile("(?s)^" + pattern + "$").MatchString(text) }
	if cmd.ProcessState.ExitCode() != status || !matches(stdout, out.String()) || !matches(stderr, errs.String()) {
		s.Errorf("weft %s: %v\n%s%s\nwant status %d\n%s\n%s", line, err, &out, &errs, status, stdout, stderr)
	}
}

func (s shell) write(name, text string) {
	if err := os.WriteFile(filepath.Join(s.dir, name), []byte(text), 0o600); err != nil {
		s.Fatal(err)
	}
}

// startController returns a function that stops the controller with a signal.
func (s shell) startController(flags string) func(os.Signal) {
	cmd := s.command("controller --state state --listen 127.0.0.1:0 " + flags)
	log, err := cmd.StderrPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		s.Fatal(err)
	}
	if line, err := bufio.NewReader(log).ReadString('\n'); !strings.Contains(line, "controller ready") {
		s.Fatalf("the controller said %q, %v", line, err)
	}
	return func(signal os.Signal) {
		_ = cmd.Process.Signal(signal)
		rest, _ := io.ReadAll(log)
		if err := cmd.Wait(); err != nil && signal != os.Kill {
			s.Errorf("after %v: %v\n%s", signal, err, rest)
		}
	}
}

const shop = `tenant: acme
network: shop
switches: [{name: front, subnets: [10.9.0.0/24]}]
endpoints:
  - {name: web, switch: front, host: h1, interface: p0, mac: "02:00:00:00:00:01", ips: [10.9.0.11]}
`

func TestOperatorsDay(t *testing.T) {
	s := shell{t, t.TempDir()}
	s.write("shop.yaml", shop)
	stop := s.startController("--db sqlite:other.db")
	for _, kind := range []string{"networks", "endpoints", "hosts"} {
		s.expect("get -o json "+kind, "", 0, `\[\]\n`, "")
	}
	s.expect("apply -f shop.yaml --dry-run", "", 0, `network acme/shop created \(dry run\)\n  \+ switch "front".*`,
		`warning: acme/shop: endpoint "web": host "h1" has not enrolled\n`)
	s.expect("apply -f shop.yaml -f -", "tenant: acme\nnetwork: lab\nswiches: []\n", 1, "",
		`<stdin>:3: unknown key "swiches".*"switches".*\nweft: nothing was changed\n`)
	s.expect("apply -f shop.yaml -f - --wait", `{"tenant": "acme", "network": "lab"}`, 0,
		"network acme/shop created\n.*network acme/lab created\n", `warning: acme/shop: no host "h1" has enrolled[^\n]*\n`)

	stop(os.Kill)
	s.expect("get hosts", "", 1, "", "weft: cannot reach the controller at 127.0.0.1:.*\n")
	stop = s.startController("--db sqlite:other.db")
	s.expect("apply -f shop.yaml --wait", "", 0, "network acme/shop unchanged\n", "warning: .*")
	s.expect("delete network acme/lab --wait --timeout 30s", "", 0, "network acme/lab deleted\n", "")
	s.expect("get networks", "", 0, `NETWORK +APP +APP-STATE +RULES +SWITCHES +ENDPOINTS +HOSTS +STATE +PROBLEM
acme/shop +default +running +[1-9]/16384 +1 +1 +1 +degraded +no host "h1" has enrolled.*
`, "")
	s.expect("get endpoints", "", 0, `NETWORK .*\nacme/shop +web +front +h1 +p0 +02:00:00:00:00:01 +10.9.0.11 +[1-9] +unknown .*`, "")
	s.expect("get endpoints -o json", "", 0, `\[\n  {\n    "tenant": "acme",.*"ips": \[\n +"10.9.0.11"\n.*`, "")
	s.expect("get hosts", "", 0, `NAME .*DATAPATH .*DROPS .*\nh1 +no +- +1 +1 .*`, "")
	s.expect("get hosts --token-file state/host.token", "", 1, "", "weft: .*use admin.token.*")
	s.expect("delete host h1", "", 0, "host h1 deleted\n", "")
	s.expect("delete host h9", "", 1, "", `weft: host "h9" not found\n`)
	s.expect("delete network acme/lab", "", 1, "", `weft: network "acme/lab" not found\n`)
	s.expect("apply -f absent.yaml", "", 1, "", "weft: open absent.yaml: no such file or directory\n")
	s.expect("apply -f -", strings.Repeat(" ", spec.MaxFileSize+1), 1, "", "weft: <stdin> is larger than 16 MiB.*")
	stop(syscall.SIGTERM)

	stop = s.startController("")
	s.expect("get networks -o json", "", 0, `\[\]\n`, "")
	stop(os.Interrupt)
}

func TestMisuseGetsOneClearLine(t *testing.T) {
	s := shell{t, t.TempDir()}
	const controller, agent = "controller --state state --listen 127.0.0.1:0 ", "agent --state agent --name h1 "
	for line, want := range map[string]string{
		"aply -f x":                            `did you mean "weft apply"`,
		"drain n2":                             `did you mean "weft drain node n2"`,
		"drain host h1":                        `did you mean "weft drain node h1"`,
		"drain nod h1":                         `did you mean "weft drain node"`,
		"undrain n1:3":                         `did you mean "weft undrain link n1:3"`,
		"get balancers":                        `did you mean "weft balancers TENANT/NETWORK"`,
		"get load_balancers acme/shop":         `did you mean "weft balancers acme/shop"`,
		"get qos":                              `"weft qos TENANT/NETWORK"`,
		"get layer":                            `"weft layers TENANT/NETWORK"`,
		"get logs":                             `"weft logs TENANT/NETWORK"`,
		"snat acme/shop":                       `"weft nat acme/shop"`,
		"get routers":                          `unknown command "routers"`,
		"get hosts h1":                         `unexpected argument "h1"`,
		"get hosts -o yaml":                    "table or json",
		"get hosts --controller 127.0.0.1:1":   "reading the token",
		"get hosts --controller 127.0.0.1:x":   "is not HOST or HOST:PORT",
		"apply":                                "-f FILE is missing",
		"apply -f x --timeout 1s":              "--timeout needs --wait",
		"apply -f x --wait --timeout 0":        "more than zero",
		"apply shop.yaml":                      `"weft apply -f shop.yaml"`,
		"apply -f x --dryrun":                  "did you mean --dry-run?",
		"apply -f x -wait":                     "did you mean --wait?",
		"app push acme/x":                      "FILE is missing",
		"app push x.wasm":                      "not of the form TENANT/NAME",
		"trace acme/shop":                      "--from ENDPOINT is missing",
		"trace acme/shop --from a -o table":    "text or json",
		"delete network":                       "TENANT/NETWORK is missing",
		"delete network shop":                  "not of the form TENANT/NETWORK",
		controller + "mysql://u:p@127.0.0.1/n": "a database's URL goes after a flag",
		controller + "--openflow x":            `--openflow "x" is not IP:PORT`,
		agent:                                  "--tunnel-ip is missing",
		agent + "--tunnel-ip fd00::1":          "must be an IPv4 address",
		agent + "--tunnel-ip 127.0.0.1 --offload on": "auto or off",
		agent + "--tunnel-ip 127.0.0.1 --name a/b":   "--name: host name",
	} {
		s.expect(line, "", 1, "", "weft: [^\n]*"+regexp.QuoteMeta(want)+"[^\n]*\n")
	}
	s.expect("", "", 1, "", `Usage:.*apply.*weft: "weft" needs one of these commands\n`)
	s.expect("--help", "", 0, ".*controller.*", "")
}
