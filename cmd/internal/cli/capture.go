package cli

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/mapper/api"
)

// CaptureOptions say what to capture, and where to. Zero is no limit.
type CaptureOptions struct {
	Endpoint, File string // File is empty or "-" for standard output
	Snaplen, Count int
	Duration       time.Duration
}

const (
	capturePause   = 50 * time.Millisecond
	captureTimeout = 20 * time.Second // of one fetch
	recordHeader   = 16
)

// Capture writes a pcap file until ctx ends, or a limit is reached.
func (c *Client) Capture(ctx context.Context, tenant, network string, o CaptureOptions) (err error) {
	out, toFile := c.out, o.File != "" && o.File != "-"
	if f, ok := out.(*os.File); ok && !toFile {
		if _, err := unix.IoctlGetTermios(int(f.Fd()), unix.TCGETS); err == nil {
			return errors.New(`pcap is not for a terminal: add "-w FILE", or "| tcpdump -nr -"`)
		}
	}
	request := api.CaptureRequest{Endpoint: o.Endpoint, ID: rand.Uint32(), Snaplen: o.Snaplen, First: true}
	// An interrupt does not cut a fetch short, which would lose its frames.
	fetch := func() (api.Captured, error) {
		limited, cancel := context.WithTimeout(context.WithoutCancel(ctx), captureTimeout)
		defer cancel()
		return c.api.Capture(limited, tenant, network, request)
	}
	captured, err := fetch()
	if err != nil {
		return err
	}
	defer func() {
		if !request.Last {
			request.Last = true
			_, _ = fetch() // or else the host ends it soon
		}
	}()
	request.First = false
	if toFile { // only now, so that a mistake overwrites nothing
		file, failure := os.OpenFile(o.File, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
		if failure != nil {
			return failure
		}
		defer func() { err = errors.Join(err, file.Close()) }()
		out = file
	}
	if err := writePcapHeader(out, o.Snaplen); err != nil {
		return err
	}
	fmt.Fprintf(c.warnings, "capturing on %s\n", o.Endpoint)
	var frames int
	var lost uint64
	defer func() {
		if lost > 0 {
			c.warn(fmt.Sprintf("%d frames were captured, and %d came too fast: try a smaller --snaplen", frames, lost))
		}
	}()
	for began := time.Now(); err == nil; captured, err = fetch() {
		lost += captured.Lost
		whole := 0
		for rest := captured.Records; len(rest) >= recordHeader && (o.Count == 0 || frames < o.Count); rest = captured.Records[whole:] {
			whole += min(len(rest), recordHeader+int(binary.LittleEndian.Uint32(rest[8:])))
			frames++
		}
		if _, err := out.Write(captured.Records[:whole]); err != nil || request.Last || o.Count > 0 && frames == o.Count {
			return err
		}
		if len(captured.Records) < 1<<18 {
			time.Sleep(capturePause)
		}
		request.Last = ctx.Err() != nil || readerHasGone(out) || o.Duration > 0 && time.Since(began) >= o.Duration
	}
	return err
}

// readerHasGone reports whether w is a pipe that nobody reads. On an idle port, no write would find that out.
func readerHasGone(w io.Writer) bool {
	f, ok := w.(*os.File)
	if !ok {
		return false
	}
	fds := []unix.PollFd{{Fd: int32(f.Fd())}}
	n, _ := unix.Poll(fds, 0)
	return n > 0 && fds[0].Revents&unix.POLLERR != 0
}

// writePcapHeader starts a file of Ethernet frames, with times in nanoseconds.
func writePcapHeader(w io.Writer, snaplen int) error {
	const magic, version, ethernet = 0xa1b23c4d, 4<<16 | 2, 1
	return binary.Write(w, binary.LittleEndian, [...]uint32{magic, version, 0, 0, uint32(snaplen), ethernet})
}
