package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/bench/internal/lab"
)

// measureConnecting opens TCP connections, which the server closes, with two clients and two servers.
func measureConnecting(_ context.Context, w *wire, seconds int, found readings) error {
	const threads = 2
	w.servers++
	address := &unix.SockaddrInet4{Addr: w.server.IPv4.As4(), Port: serverPort + w.servers}
	var listener int
	err := w.server.Do(func() (err error) {
		if listener, err = unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		return errors.Join(unix.Bind(listener, address), unix.Listen(listener, 1024))
	})
	if err != nil {
		return err
	}
	defer unix.Close(listener)

	var servers, clients errgroup.Group
	var made atomic.Int64
	began := time.Now()
	for range threads {
		servers.Go(func() error {
			for {
				if fd, _, err := unix.Accept4(listener, unix.SOCK_CLOEXEC); err == nil {
					unix.Close(fd)
				} else if err == unix.EINVAL { // it has been shut down
					return nil
				}
			}
		})
		clients.Go(func() error {
			return w.client.Do(func() error {
				for ; time.Since(began) < time.Duration(seconds)*time.Second; made.Add(1) {
					if err := connectOnce(address); err != nil {
						return err
					}
				}
				return nil
			})
		})
	}
	err = clients.Wait()
	found[connectRate] = float64(made.Load()) / time.Since(began).Seconds() / 1e3
	return errors.Join(err, unix.Shutdown(listener, unix.SHUT_RD), servers.Wait())
}

func connectOnce(to unix.Sockaddr) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if err := unix.Connect(fd, to); err != nil && err != unix.EINPROGRESS {
		return fmt.Errorf("connect: %w", err)
	}
	for {
		switch n, err := unix.Read(fd, make([]byte, 1)); {
		case n == 0:
			return nil
		case err != unix.EAGAIN:
			return fmt.Errorf("the server has not closed: %w", err)
		}
		if n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 10_000); n == 0 && err == nil {
			return errors.New("a connection has taken 10 s")
		}
	}
}

// holding returns a measure that gives a port its first stateful layer, fills that with UDP connections,
// and records what its agent and the whole kernel have grown by. The command counts the connections.
func holding(q quantity, equip func(*wire) *lab.Guest, command string) func(context.Context, *wire, int, readings) error {
	const sockets, ports = 500, 1000
	return func(ctx context.Context, w *wire, _ int, found readings) error {
		if !w.bare() {
			return nil
		}
		agent := equip(w).Host.Agent
		before, err := memory(agent)
		for last := 0; err == nil && max(last-before, before-last) > 1<<20; { // the kernel frees the last path's maps slowly
			time.Sleep(2 * time.Second)
			last = before
			before, err = memory(agent)
		}
		if err == nil {
			err = w.apply(ctx)
		}
		held := 0
		for try := 0; err == nil && held < sockets*ports; try++ { // the Go path may drop some
			if try == 5 {
				return fmt.Errorf("the port holds only %d connections", held)
			}
			for i := 0; i < sockets && err == nil; i++ {
				err = w.sendToPorts(ctx, uint16(10_000+i), ports)
			}
			if err == nil {
				held, err = w.connections(ctx, command)
			}
		}
		if err != nil {
			return err
		}
		after, err := memory(agent)
		found[q] = float64(after-before) / float64(held)
		return err
	}
}

// bare reports whether the wire runs Weft, and no path or earlier measure has given its ports anything.
func (w *wire) bare() bool { return w.Controller != nil && w.client.Keys == "" && w.server.Keys == "" }

func (w *wire) firstFirewall() *lab.Guest {
	w.server.Keys = firewall(0, 0)
	return w.server
}

func (w *wire) sendToPorts(ctx context.Context, from uint16, n int) error {
	conn, err := w.client.ListenUDP(netip.AddrPortFrom(w.client.IPv4, from))
	if err != nil {
		return err
	}
	defer conn.Close()
	for i := 0; i < n && err == nil; i++ {
		_, err = conn.WriteToUDPAddrPort(nil, netip.AddrPortFrom(w.server.IPv4, uint16(5000+i)))
		if i%200 == 199 { // a ping waits behind those in the agents' queues; if it is lost, the caller's count tells
			ctx, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
			_, _ = w.client.Ping(ctx, w.server.IPv4, 8)
			cancel()
		}
	}
	return err
}

func (w *wire) connections(ctx context.Context, command string) (n int, err error) {
	out, err := w.Weft(ctx, command, "bench/wire", "-o", "json")
	var ports []struct {
		Open     int
		HalfOpen int `json:"half_open"`
		Counters struct{ Connections int }
	}
	if err == nil {
		err = json.Unmarshal([]byte(out), &ports)
	}
	for _, p := range ports {
		n += p.Open + p.HalfOpen + p.Counters.Connections
	}
	return n, err
}

var kernelMemory = regexp.MustCompile(`(?m)^(?:SUnreclaim|VmallocUsed|Percpu): +(\d+) kB`)

// memory returns the bytes of an agent, and of all that the kernel has allocated and cannot reclaim.
func memory(agent *lab.Process) (int, error) {
	total, err := residentBytes(agent)
	info, failure := os.ReadFile("/proc/meminfo")
	for _, match := range kernelMemory.FindAllSubmatch(info, -1) {
		kilobytes, _ := strconv.Atoi(string(match[1]))
		total += kilobytes << 10
	}
	return total, errors.Join(err, failure)
}
