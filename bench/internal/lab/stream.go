package lab

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// A stream repeats a random block. Its length is a prime, so that a segment
// out of place cannot happen to match.
const blockSize = 131071

// A Stream is a TCP connection that sends until it is told to finish, and whose
// receiver checks every byte.
type Stream struct {
	sender, receiver *net.TCPConn
	block            []byte
	sent, received   atomic.Int64
	finish           chan struct{}
	workers          sync.WaitGroup
	sendErr, readErr error
	ended            chan struct{} // closed when the receiver stops, after readErr is set
}

// StartStream connects from one namespace to addr in another. The sender rests
// for pause after every block, which leaves the processors to others.
func StartStream(ctx context.Context, from, to *Namespace, addr netip.Addr, pause time.Duration) (*Stream, error) {
	s := &Stream{block: Random(blockSize), finish: make(chan struct{}), ended: make(chan struct{})}
	if err := s.connect(ctx, from, to, addr); err != nil {
		return nil, fmt.Errorf("TCP to %s: %w", addr, err)
	}
	s.workers.Go(func() { s.sendErr = s.send(pause) })
	s.workers.Go(func() {
		s.readErr = s.receive()
		close(s.ended)
	})
	return s, nil
}

func (s *Stream) connect(ctx context.Context, from, to *Namespace, addr netip.Addr) error {
	var listener *net.TCPListener
	err := to.Do(func() (err error) {
		// Go listens with Multipath TCP unless told otherwise.
		var config net.ListenConfig
		config.SetMultipathTCP(false)
		l, err := config.Listen(ctx, "tcp", netip.AddrPortFrom(addr, 0).String())
		listener, _ = l.(*net.TCPListener)
		return err
	})
	if err != nil {
		return err
	}
	defer listener.Close()
	err = from.Do(func() error {
		conn, err := (&net.Dialer{Timeout: Patience}).DialContext(ctx, "tcp", listener.Addr().String())
		s.sender, _ = conn.(*net.TCPConn)
		return err
	})
	if err != nil {
		return err
	}
	defer interrupt(ctx, listener)()
	if s.receiver, err = listener.AcceptTCP(); err != nil {
		s.sender.Close()
	}
	return err
}

func (s *Stream) send(pause time.Duration) error {
	for {
		n, err := s.sender.Write(s.block)
		s.sent.Add(int64(n))
		if err != nil {
			return err
		}
		select {
		case <-s.finish:
			return s.sender.CloseWrite()
		default:
			time.Sleep(pause)
		}
	}
}

func (s *Stream) receive() error {
	buf := make([]byte, blockSize)
	for offset := 0; ; {
		n, err := s.receiver.Read(buf[offset:])
		if !bytes.Equal(buf[offset:offset+n], s.block[offset:offset+n]) {
			return fmt.Errorf("wrong content after byte %d", s.Received())
		}
		s.received.Add(int64(n))
		offset = (offset + n) % blockSize
		if err == io.EOF {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// UseCongestionControl changes the sender's algorithm from the machine's default.
func (s *Stream) UseCongestionControl(name string) error {
	raw, err := s.sender.SyscallConn()
	if err != nil {
		return err
	}
	failure := raw.Control(func(fd uintptr) { err = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, name) })
	if err = errors.Join(failure, err); err != nil {
		return fmt.Errorf("congestion control %q: %w", name, err)
	}
	return nil
}

// Received returns how many correct bytes have arrived.
func (s *Stream) Received() int64 { return s.received.Load() }

// Advance returns once n more bytes have arrived.
func (s *Stream) Advance(ctx context.Context, n int64) error {
	goal := s.Received() + n
	var ended error
	err := Until(ctx, func() error {
		select {
		case <-s.ended:
			ended = errors.Join(fmt.Errorf("TCP to %s ended", s.receiver.LocalAddr()), s.readErr)
		default:
			if missing := goal - s.Received(); missing > 0 {
				return fmt.Errorf("TCP to %s: %d of %d bytes have not arrived", s.receiver.LocalAddr(), missing, n)
			}
		}
		return nil
	})
	return errors.Join(err, ended)
}

// Finish ends the stream, and returns an error unless all that was sent has
// arrived intact.
func (s *Stream) Finish(ctx context.Context) error {
	close(s.finish)
	defer interrupt(ctx, s.receiver)()
	<-s.ended
	s.Abort()
	err := s.readErr
	if sent := s.sent.Load(); err == nil && sent != s.Received() {
		err = errors.Join(fmt.Errorf("sent %d bytes, received %d", sent, s.Received()), s.sendErr)
	}
	if err != nil {
		return fmt.Errorf("TCP to %s: %w", s.receiver.LocalAddr(), err)
	}
	return nil
}

// Abort ends the stream at once. It may follow Finish.
func (s *Stream) Abort() {
	for _, conn := range []*net.TCPConn{s.sender, s.receiver} {
		_ = conn.SetLinger(0) // so that the kernel stops retransmitting; fails only when closed
		conn.Close()
	}
	s.workers.Wait()
}

// Transfer streams at least n bytes over a new connection, and checks them all.
func Transfer(ctx context.Context, from, to *Namespace, addr netip.Addr, n int64) error {
	s, err := StartStream(ctx, from, to, addr, 0)
	if err != nil {
		return err
	}
	defer s.Abort()
	if err := s.Advance(ctx, n); err != nil {
		return err
	}
	return s.Finish(ctx)
}
