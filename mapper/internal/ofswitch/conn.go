package ofswitch

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/weftnet/weft/datapath/openflow"
	"github.com/weftnet/weft/mapper/internal/wake"
)

const (
	// Silence is counted in ticks, so that no read has to set a deadline, and a
	// pause of this process counts as only one.
	tick       = 500 * time.Millisecond
	echoTicks  = 2
	deathTicks = 6
	// A switch answers in order, so a long batch has an echo request this often, which
	// shows that a slow one is alive.
	echoEvery = 128

	// A write fails if the switch takes less than writeStep in writeTimeout.
	writeStep    = 64 << 10
	writeTimeout = 30 * time.Second

	readBuffer = 16 << 10
	keptBuffer = 64 << 10
	// maxWaiting is how much may wait to be written before what can be spared is dropped.
	maxWaiting = 1 << 20
	// maxReplyBytes bounds the parts of one reply together.
	maxReplyBytes = 256 << 20
)

var (
	errSilent    = fmt.Errorf("the switch has been silent for %v", deathTicks*tick)
	errLongReply = fmt.Errorf("the switch's reply is larger than %d MiB", maxReplyBytes>>20)
)

// A conn carries OpenFlow. One goroutine receives, one flushes, and any may queue.
type conn struct {
	net.Conn
	in  *bufio.Reader
	due chan struct{} // wakes the goroutine that flushes

	// The receiver's.
	ticking, heard bool
	silence        int  // in ticks
	master         bool // the switch has given it that role

	spare []byte // the flusher's

	mu       sync.Mutex
	out      []byte
	xid      uint32
	unechoed int // messages in out since its last echo request
}

func newConn(over net.Conn) *conn {
	c := &conn{Conn: over, due: make(chan struct{}, 1)}
	c.in = bufio.NewReaderSize(c, readBuffer)
	return c
}

// Read asks a silent switch for an echo, and fails if it stays silent.
func (c *conn) Read(b []byte) (int, error) {
	for {
		if !c.ticking {
			c.ticking, c.heard = true, false
			_ = c.SetReadDeadline(time.Now().Add(tick))
		}
		n, err := c.Conn.Read(b)
		if n > 0 {
			c.heard, c.silence = true, 0
			return n, nil
		} else if !errors.Is(err, os.ErrDeadlineExceeded) {
			return 0, err
		}
		if c.ticking = false; c.heard {
			continue
		}
		switch c.silence++; c.silence {
		case echoTicks:
			c.send(&openflow.EchoRequest{})
		case deathTicks:
			return 0, errSilent
		}
	}
}

// receive returns the next message that is not an echo, and its size.
func (c *conn) receive() (xid uint32, m openflow.Message, size int, err error) {
	for {
		raw, err := openflow.Read(c.in)
		if err != nil {
			return 0, nil, 0, err
		}
		if xid, m, err = openflow.Decode(raw); err != nil {
			return 0, nil, 0, fmt.Errorf("the switch sent a message of type %d that is not valid: %w", raw[1], err)
		}
		switch m := m.(type) {
		case *openflow.EchoReply:
		case *openflow.EchoRequest:
			c.answer(xid, &openflow.EchoReply{Data: m.Data})
		default:
			return xid, m, len(raw), nil
		}
	}
}

// queue adds messages to the next write, or none if one cannot be encoded. They get
// consecutive transaction ids, from first on.
func (c *conn) queue(messages ...openflow.Message) (first uint32, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.add(messages)
}

func (c *conn) queueWithBarrier(messages []openflow.Message) (first uint32, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if first, err = c.add(messages); err == nil {
		_, err = c.add(barrier)
	}
	return first, err
}

var barrier = []openflow.Message{&openflow.BarrierRequest{}}

func (c *conn) add(messages []openflow.Message) (first uint32, err error) {
	first, start := c.xid+1, len(c.out)
	for _, m := range messages {
		c.xid++
		if c.out, err = openflow.Append(c.out, c.xid, m); err != nil {
			c.out = c.out[:start]
			return 0, fmt.Errorf("OpenFlow cannot carry the %s: %w", kindOf(m), err)
		}
		if c.unechoed++; c.unechoed == echoEvery {
			c.out, _ = openflow.Append(c.out, c.xid, &openflow.EchoRequest{})
			c.unechoed = 0
		}
	}
	return first, nil
}

// send has messages written if there is room, and reports whether there was.
func (c *conn) send(messages ...openflow.Message) bool {
	defer wake.Nudge(c.due)
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.out) > maxWaiting {
		return false
	}
	_, err := c.add(messages)
	return err == nil
}

// answer is send for a message that has the switch's transaction id.
func (c *conn) answer(xid uint32, m openflow.Message) {
	defer wake.Nudge(c.due)
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.out) <= maxWaiting {
		c.out, _ = openflow.Append(c.out, xid, m) // it is no longer than what it answers
	}
}

func (c *conn) waiting() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.out)
}

// linger gives the other end some time to take what is on its way, and hang up.
func (c *conn) linger(most time.Duration) {
	_ = c.SetReadDeadline(time.Now().Add(most))
	_, _ = io.CopyN(io.Discard, c.Conn, readBuffer)
}

// flush writes all that waits.
func (c *conn) flush() error {
	c.mu.Lock()
	out := c.out
	c.out, c.spare, c.unechoed = c.spare, nil, 0
	c.mu.Unlock()
	for step := range slices.Chunk(out, writeStep) {
		_ = c.SetWriteDeadline(time.Now().Add(writeTimeout))
		if _, err := c.Write(step); err != nil {
			return err
		}
	}
	if cap(out) <= keptBuffer {
		c.spare = out[:0]
	}
	return nil
}

// ask is for the time before a session. It sends messages and a barrier, and returns each
// one's replies and errors. What the switch says unasked goes to other, unless that is nil.
func (c *conn) ask(other func(openflow.Message), requests ...openflow.Message) ([][]openflow.Message, error) {
	first, err := c.queueWithBarrier(requests)
	if err != nil {
		return nil, err
	}
	wake.Nudge(c.due)
	replies := make([][]openflow.Message, len(requests))
	for total := 0; total < maxReplyBytes; {
		xid, m, size, err := c.receive()
		switch i := xid - first; {
		case err != nil:
			return nil, err
		case c.master && deposes(m):
			return nil, errDeposed
		case unasked(m):
			if other != nil {
				other(m)
			}
		case i == uint32(len(requests)):
			if refusal, refused := m.(*openflow.Error); refused {
				return nil, fmt.Errorf("the switch refuses barriers: %w", refusal.Code)
			}
			return replies, nil
		case i < uint32(len(requests)):
			replies[i], total = append(replies[i], m), total+size
		}
	}
	return nil, errLongReply
}

// unasked reports whether a message's transaction id means nothing.
func unasked(m openflow.Message) bool {
	switch m.(type) {
	case *openflow.PacketIn, *openflow.PortStatus, *openflow.FlowRemoved, *openflow.Experimenter:
		return true
	}
	return false
}

// find returns the first message of a type, or nil.
func find[M openflow.Message](messages []openflow.Message) (found M) {
	for _, m := range messages {
		if found, ok := m.(M); ok {
			return found
		}
	}
	return found
}
