package vswitch

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// watch follows the host's interfaces and routes. A message says only where to
// look: the switch then asks the kernel how things stand, so their order does
// not matter, and lost ones are made up for by looking everywhere.
func (s *Switch) watch(ctx context.Context) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return fmt.Errorf("watching interfaces: %w", err)
	}
	events := os.NewFile(uintptr(fd), "netlink")
	defer func() { _ = events.Close() }()
	defer context.AfterFunc(ctx, func() { _ = events.Close() })()
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK | unix.RTMGRP_IPV4_ROUTE}); err != nil && ctx.Err() == nil {
		return fmt.Errorf("watching interfaces: %w", err)
	}
	s.refreshAll()

	buffer := make([]byte, 64<<10)
	for {
		n, err := events.Read(buffer)
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, unix.ENOBUFS):
			s.refreshAll()
		case err != nil:
			return fmt.Errorf("watching interfaces: %w", err)
		default:
			s.hear(buffer[:n])
		}
	}
}

// carrierInterval is how often trunks are asked for their carrier. Linux announces a
// loss at once only if it has announced no other in the last second.
const carrierInterval = 40 * time.Millisecond

func (s *Switch) watchCarriers(ctx context.Context) {
	for {
		var again <-chan time.Time
		if s.pollCarriers() {
			again = time.After(carrierInterval)
		}
		select {
		case <-ctx.Done():
			return
		case <-again:
		case <-s.trunkAdded:
		}
	}
}

// pollCarriers reports whether there are any trunks.
func (s *Switch) pollCarriers() bool {
	s.control.Lock()
	defer s.control.Unlock()
	for _, t := range s.trunks {
		if d := t.device; d != nil {
			if up, err := d.Carrier(); err == nil && up != d.up {
				s.refreshTrunk(t)
			}
		}
	}
	return len(s.trunks) > 0
}

func (s *Switch) hear(datagram []byte) {
	messages, err := syscall.ParseNetlinkMessage(datagram)
	if err != nil {
		s.refreshAll()
		return
	}
	s.control.Lock()
	defer s.control.Unlock()
	for _, m := range messages {
		if m.Header.Type != unix.RTM_NEWLINK && m.Header.Type != unix.RTM_DELLINK {
			s.rerouteAll()
			s.retryTrunks()
		} else if link, err := netlink.LinkDeserialize(nil, m.Data); err == nil {
			s.linkChanged(link.Attrs(), m.Header.Type == unix.RTM_DELLINK)
		}
	}
}

func (s *Switch) linkChanged(link *netlink.LinkAttrs, gone bool) {
	s.spareChanged(link, gone)
	for _, p := range s.claims {
		bound := p.device != nil && p.device.facts.Ifindex == link.Index
		if bound && gone {
			s.unbind(p) // it may be back by now, with its index but not its filters
		}
		if bound || p.name == link.Name {
			s.refresh(p)
		}
	}
	if s.underlay[link.Index] {
		if gone {
			delete(s.underlay, link.Index)
		}
		s.rerouteAll()
	}
}

func (s *Switch) refreshAll() {
	s.control.Lock()
	defer s.control.Unlock()
	for _, p := range s.claims {
		s.refresh(p)
	}
	s.rerouteAll()
	s.refreshSpares()
}

func (s *Switch) rerouteAll() {
	links := map[int]netlink.Link{}
	for addr := range s.hosts {
		s.reroute(addr, links)
	}
}
