package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/schema/servertest"
)

func TestMain(m *testing.M) {
	if isBaseline() {
		fmt.Fprintln(os.Stderr, serveBaseline(context.Background())) // it is killed, unless it fails
		os.Exit(1)
	}
	os.Exit(m.Run())
}

func parse(args ...string) (options, error) {
	return parseFlags(flag.NewFlagSet("cbench", flag.ContinueOnError), args)
}

// Each row must have measured the tier that it names.
func TestEachTierAnswersItsPacketIns(t *testing.T) {
	o, err := parse("-weft="+lab.BuildWeft(t), "-networks=3", "-switches=2", "-samples=60", "-patience=1m")
	if err != nil {
		t.Fatal(err)
	}
	var report strings.Builder
	if err := run(t.Context(), o, &report); errors.Is(err, servertest.ErrMissing) {
		lab.Require(t, "MariaDB and memcached", err)
	} else if err != nil {
		t.Fatal(err)
	}
	const times = `\| [1-9]\d* \(\d+\) \| [1-9]\d* \(\d+\) \| -?[\d.]+ \|`
	for _, row := range []string{
		`\| 3 \| all ` + times + ` 20 \| 0, 0 \|`,
		`\| 3 \| memcached ` + times + ` 200 \| [1-9]\d*, \d+ \|`,
		`\| 3 \| sql ` + times + ` 300 \| 0, 60 \|`,
	} {
		if !regexp.MustCompile(row).MatchString(report.String()) {
			t.Errorf("no row is like %s in:\n%s", row, &report)
		}
	}
}

func TestBadFlagsAreNamed(t *testing.T) {
	for _, arg := range []string{"-networks=0", "-networks=1,x", "-tiers=disk", "-database=oracle", "-samples=7001", "-weft=/nowhere"} {
		name, _, _ := strings.Cut(arg, "=")
		if _, err := parse(arg); err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("%s gave %v", arg, err)
		}
	}
}
