package main

import (
	"context"
	"errors"
	"flag"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/schema/servertest"
)

func TestMain(m *testing.M) {
	if isHostsProcess() {
		os.Exit(serveHosts())
	}
	// The hosts' process is killed, so its exit status would never tell of a race.
	if err := os.Setenv("GORACE", "halt_on_error=1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

func script(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "script")
	if err := os.WriteFile(path, []byte("#!/bin/sh\n"+text+"\n"), 0o700); err != nil {
		t.Fatal(err)
	}
	return path
}

func parse(args ...string) (options, error) {
	return parseFlags(flag.NewFlagSet("scale", flag.ContinueOnError), args)
}

// runTiny runs the benchmark on 126 ports, and checks that it leaves no files.
func runTiny(ctx context.Context, t *testing.T, progress io.Writer, args ...string) (string, error) {
	t.Helper()
	o, err := parse(append([]string{"-scale=0.002", "-adds=5", "-commits=5", "-rest=0", "-pause=1ms", "-patience=1m", "-peer="}, args...)...)
	if err != nil {
		t.Fatal(err)
	}
	scratch := t.TempDir()
	var report strings.Builder
	err = run(ctx, o, scratch, &report, progress)
	if left, _ := os.ReadDir(scratch); len(left) > 0 {
		t.Errorf("the run left %v", left)
	}
	return report.String(), err
}

func wantLine(t *testing.T, report, pattern string) {
	t.Helper()
	if !regexp.MustCompile("(?m)^" + strings.ReplaceAll(pattern, " | ", " +")).MatchString(report) {
		t.Errorf("no line is like %q in:\n%s", pattern, report)
	}
}

type writerFunc func(string)

func (f writerFunc) Write(p []byte) (int, error) {
	f(string(p))
	return len(p), nil
}

func TestBenchmark(t *testing.T) {
	weft := "-weft=" + lab.BuildWeft(t)
	for _, database := range databaseNames {
		t.Run(database, func(t *testing.T) {
			t.Parallel()
			report, err := runTiny(t.Context(), t, t.Output(), weft, "-databases="+database)
			if errors.Is(err, servertest.ErrMissing) {
				lab.Require(t, "MariaDB and memcached", err)
			}
			if err != nil {
				t.Fatal(err)
			}
			for _, measure := range []string{bareStart, coldStart, restart, clusterStart} {
				wantLine(t, report, measure+" | "+allAcknowledged+` | \d`)
			}
			for _, measure := range []string{adding, addingSmall, updating, inserting} {
				wantLine(t, report, measure+" | "+medianTime+` | \d`)
			}
			wantLine(t, report, database+" | "+failover+" | "+newOwner+` | \S+ | ≤ 3 | (met|MISSED)`)
			wantLine(t, report, "OVN was skipped")
		})
	}

	t.Run("interrupted, and then from what was kept", func(t *testing.T) {
		t.Parallel()
		profiles := t.TempDir()
		args := []string{weft, "-databases=sqlite", "-keep=" + t.TempDir()}
		ctx, interrupt := context.WithCancel(t.Context())
		report, err := runTiny(ctx, t, writerFunc(func(line string) {
			if strings.Contains(line, coldStart+":") {
				interrupt()
			}
		}), append(args, "-measures=cold,restart")...)
		if !errors.Is(err, context.Canceled) || strings.Contains(report, restart) {
			t.Fatalf("have error %v and the report:\n%s", err, report)
		}
		wantLine(t, report, coldStart)

		peer := script(t, "echo ports=126 cold_s=1000000.0 rss_mib=1 add_port_ms=7")
		report, err = runTiny(t.Context(), t, writerFunc(func(line string) {
			if strings.Contains(line, "preparing") {
				t.Errorf("it did not use what was kept: %s", line)
			}
		}), append(args, "-measures=cold", "-profiles="+profiles, "-peer="+peer)...)
		if err != nil {
			t.Fatal(err)
		}
		wantLine(t, report, "sqlite | cold start | all acknowledged.* met$")
		wantLine(t, report, "sqlite | cold start | controller: resident.* MISSED$")
		for _, name := range []string{"c1.cpu", "c1.heap", "hosts.cpu"} {
			if content, err := os.ReadFile(filepath.Join(profiles, "sqlite-cold-start-1-"+name)); !strings.HasPrefix(string(content), "\x1f\x8b") {
				t.Errorf("%s is not a profile: %.20q, %v", name, content, err)
			}
		}
	})

	t.Run("the hosts notice another workload", func(t *testing.T) {
		t.Parallel()
		keep := t.TempDir()
		args := []string{weft, "-databases=sqlite", "-measures=bare", "-keep=" + keep}
		if _, err := runTiny(t.Context(), t, io.Discard, args...); err != nil {
			t.Fatal(err)
		}
		if err := os.Rename(filepath.Join(keep, "sqlite-126-ports-seed-1-bare"), filepath.Join(keep, "sqlite-126-ports-seed-2-bare")); err != nil {
			t.Fatal(err)
		}
		_, err := runTiny(t.Context(), t, io.Discard, append(args, "-seed=2")...)
		if err == nil || !regexp.MustCompile(`host h\d, network t\d/n\d+: `).MatchString(err.Error()) {
			t.Errorf("have error %v, want a violation", err)
		}
	})
}

func TestAControllerThatEndsFailsTheRun(t *testing.T) {
	_, err := runTiny(t.Context(), t, io.Discard, "-databases=sqlite", "-weft="+script(t, "echo out of luck; exit 3"))
	if err == nil || !strings.Contains(err.Error(), "controller c1 has ended (exit status 3)") || !strings.Contains(err.Error(), "out of luck") {
		t.Errorf("have error %v", err)
	}
}

func TestAPeerMustGiveItsFigures(t *testing.T) {
	for text, want := range map[string]string{
		"echo no ovsdb-tool >&2; exit 1":    "no ovsdb-tool",
		"echo ports=9 cold_s=1":             "did not run 126 ports",
		"echo ports=126 cold_s=1 rss_mib=x": "gave no rss_mib",
	} {
		b := bench{results: &results{}, progress: io.Discard}
		b.peer, b.spec.Switches = script(t, text), 14
		if err := b.runPeer(t.Context()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: have error %v, want %q", text, err, want)
		}
	}
}

func TestBadFlags(t *testing.T) {
	for arg, want := range map[string]string{
		"-scale=0":         "-scale must be",
		"-scale=NaN":       "-scale must be",
		"-adds=0":          "at least 1",
		"-pause=-1s":       "at least 0",
		"-databases=mysql": `"mysql" is not one of sqlite,mariadb`,
		"-measures=warm":   `"warm" is not one of`,
		"-peer=./absent":   "-peer:",
		"-weft=./absent":   "make build",
		"word":             "unexpected argument",
	} {
		if _, err := parse(arg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: have error %v, want %q", arg, err, want)
		}
	}
}
