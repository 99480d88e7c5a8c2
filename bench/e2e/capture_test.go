package e2e

import (
	"bytes"
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/gopacket/pcapgo"

	"github.com/weftnet/weft/bench/internal/lab"
)

func readPcap(t *testing.T, file []byte) (frames [][]byte) {
	t.Helper()
	r, err := pcapgo.NewReader(bytes.NewReader(file))
	check(t, err)
	for frame, _, err := r.ReadPacketData(); err == nil; frame, _, err = r.ReadPacketData() {
		frames = append(frames, frame)
	}
	return frames
}

func TestCapture(t *testing.T) {
	onBothPaths(t, func(t *testing.T, c *cluster) {
		a, near, far := guest(t, c.h1, "a", 11), guest(t, c.h1, "near", 12), guest(t, c.h2, "far", 13)
		idle := guest(t, c.h3, "idle", 14)
		c.apply(t, "acme", a, near, far, idle)
		ways := []*lab.Datagrams{datagrams(t, a, far, far.IPv4), datagrams(t, far, a, a.IPv6), datagrams(t, near, a, a.IPv4)}
		const each = 50
		exchange := func(mark []byte) {
			for range each {
				for _, d := range ways {
					check(t, d.Deliver(t.Context(), mark))
				}
			}
		}
		exchange(newMark()) // so the flows are older than the capture

		file := filepath.Join(t.TempDir(), "a.pcap")
		cmd := exec.Command(weftBinary, "capture", "acme/net", "a", "-w", file)
		cmd.Env = append(os.Environ(), c.ClientEnv()...)
		p, err := c.Start(c.Underlay, "capture", cmd)
		check(t, err)
		check(t, p.Await(t.Context(), func() error {
			if !strings.Contains(p.Output(), "capturing on a") {
				return errors.New("it has not begun")
			}
			return nil
		}))
		before, mark := c.freshStatus(t, a)[c.h1], newMark()
		exchange(mark)
		c.awaitForwarded(t, c.h1, before, 2*each)
		check(t, p.Stop())
		written, err := os.ReadFile(file)
		check(t, err)
		if n := bytes.Count(bytes.Join(readPcap(t, written), nil), mark); n != each*len(ways) {
			t.Errorf("%d of %d datagrams were captured", n, each*len(ways))
		}

		stop := repeat(t, func() error { return ways[1].Deliver(t.Context(), mark) })
		frames := readPcap(t, []byte(c.weft(t, "capture", "acme/net", "a", "--count", "3", "--snaplen", "20")))
		if stop(); len(frames) != 3 || len(frames[0]) != 20 {
			t.Errorf("with limits: %x", frames)
		}
		// Nothing comes to this endpoint after its reader has gone.
		piped := exec.Command("sh", "-c", `"$0" capture acme/net idle | head -c 24 >/dev/null`, weftBinary)
		piped.Env = cmd.Env
		check(t, idle.SetDown(lab.NIC))
		limited, cancel := context.WithTimeout(t.Context(), lab.Patience)
		defer cancel()
		_, err = c.Underlay.Run(limited, piped)
		check(t, err)
		if _, err := c.Weft(t.Context(), "capture", "acme/net", "neer", "-w", file); err == nil || !strings.Contains(err.Error(), `did you mean "near"`) {
			t.Errorf("a mistyped endpoint gave %v", err)
		}
		if kept, _ := os.ReadFile(file); !bytes.Equal(kept, written) {
			t.Error("a capture that failed has overwritten its file")
		}
	})
}
