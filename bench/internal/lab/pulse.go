package lab

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/schema"
)

// A Pace says how a Pulse sends.
type Pace struct {
	Interval time.Duration // between datagrams; a sender that is late catches up
	Size     int           // of each, at least 8 bytes
	// Window, unless it is zero, is the most that may be on their way. A busy machine
	// then overflows no queue, so every loss is the network's.
	Window int
}

// AtRate returns the pace of datagrams of a size whose contents make up a rate.
func AtRate(rate schema.Bandwidth, size int) Pace {
	return Pace{Interval: time.Duration(8*size) * time.Second / time.Duration(rate), Size: size}
}

// A Tally is what a Pulse has seen.
type Tally struct {
	Sent, Received int
	Doubled        int           // copies, which Received leaves out
	Gap            time.Duration // the longest time between two arrivals
}

// Lost returns how many have not arrived.
func (t Tally) Lost() int { return t.Sent - t.Received }

// A Pulse is a steady flow of numbered datagrams.
type Pulse struct {
	sockets          *Datagrams
	pace             Pace
	stop             func()
	sender, receiver sync.WaitGroup

	mu      sync.Mutex
	tally   Tally
	arrived []bool // by number
	newest  int    // one more than the highest number that has arrived
	last    time.Time
	err     error
}

// StartPulse sends from one namespace to addr in another, until Finish or Close.
func StartPulse(from, to *Namespace, addr netip.Addr, pace Pace) (*Pulse, error) {
	sockets, err := OpenDatagrams(from, to, addr)
	if err != nil {
		return nil, err
	}
	raw, err := sockets.Receiver.SyscallConn()
	if err == nil {
		// Only root may have this much. Others keep the default.
		err = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20) })
	}
	if err != nil {
		sockets.Close()
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	p := &Pulse{sockets: sockets, pace: pace, stop: stop}
	p.sender.Go(func() { p.send(ctx) })
	p.receiver.Go(p.receive)
	return p, nil
}

func (p *Pulse) send(ctx context.Context) {
	const mostLate = 20 * time.Millisecond
	content := make([]byte, max(p.pace.Size, 8))
	for due := time.Now(); ctx.Err() == nil; due = due.Add(p.pace.Interval) {
		if wait := time.Until(due); wait > 0 {
			time.Sleep(wait)
		} else if wait < -mostLate {
			due = time.Now().Add(-mostLate)
		}
		p.mu.Lock()
		number := p.tally.Sent
		room := p.pace.Window == 0 || number-p.newest < p.pace.Window
		if room {
			p.tally.Sent++
			p.arrived = append(p.arrived, false)
		}
		p.mu.Unlock()
		if !room {
			continue
		}
		binary.BigEndian.PutUint64(content, uint64(number))
		if _, err := p.sockets.Sender.Write(content); err != nil {
			p.mu.Lock()
			p.err = err
			p.mu.Unlock()
			return
		}
	}
}

func (p *Pulse) receive() {
	content := make([]byte, max(p.pace.Size, 8)+1)
	for {
		n, err := p.sockets.Receiver.Read(content)
		if err != nil {
			return
		}
		number, now := binary.BigEndian.Uint64(content), time.Now()
		p.mu.Lock()
		switch {
		case n != len(content)-1 || number >= uint64(len(p.arrived)):
			p.err = fmt.Errorf("a datagram arrived that was not sent: %.16x, of %d bytes", content[:n], n)
		case p.arrived[number]:
			p.tally.Doubled++
		default:
			if p.tally.Received > 0 {
				p.tally.Gap = max(p.tally.Gap, now.Sub(p.last))
			}
			p.arrived[number], p.newest, p.last = true, max(p.newest, int(number)+1), now
			p.tally.Received++
		}
		p.mu.Unlock()
	}
}

// Tally returns the counts so far, in which those on their way are lost.
func (p *Pulse) Tally() Tally {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.tally
}

// Advance returns once a datagram has arrived that was sent at least n after this call.
func (p *Pulse) Advance(ctx context.Context, n int) error {
	return p.await(ctx, p.Tally().Sent+n, func() int { return p.newest })
}

// Finish stops sending, and waits for all that was sent until ctx or Patience ends.
// It returns an error unless each datagram has arrived once.
func (p *Pulse) Finish(ctx context.Context) (Tally, error) {
	p.stop()
	p.sender.Wait()
	err := p.await(ctx, p.Tally().Sent, func() int { return p.tally.Received })
	p.Close()
	tally := p.Tally()
	if tally.Doubled > 0 {
		err = errors.Join(err, fmt.Errorf("%d datagrams arrived twice", tally.Doubled))
	}
	return tally, err
}

func (p *Pulse) await(ctx context.Context, goal int, count func() int) error {
	var failure error
	err := Until(ctx, func() error {
		p.mu.Lock()
		defer p.mu.Unlock()
		if failure = p.err; failure == nil && count() < goal {
			return fmt.Errorf("%d of %d datagrams to %s have not arrived", p.tally.Lost(), p.tally.Sent, p.sockets.Receiver.LocalAddr())
		}
		return nil
	})
	return errors.Join(err, failure)
}

// Close ends the pulse at once. It may follow Finish.
func (p *Pulse) Close() {
	p.stop()
	p.sockets.Close()
	p.sender.Wait()
	p.receiver.Wait()
}
