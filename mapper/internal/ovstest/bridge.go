package ovstest

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"net"
	"os"
)

// A Bridge is one OpenFlow 1.3 switch. It forwards nothing until it is told to.
type Bridge struct {
	*Daemon
	Name string
	read map[string]int // how much of each port's capture Sent has returned
}

// Bridge adds a bridge whose ports are numbered from 1. No two ports of a daemon
// can have the same name.
func (d *Daemon) Bridge(name string, dpid uint64, ports ...string) *Bridge {
	d.t.Helper()
	b := &Bridge{d, name, map[string]int{}}
	args := []string{
		"add-br", name, "--", "set", "bridge", name, "datapath_type=dummy", "fail_mode=secure", "protocols=OpenFlow13",
		fmt.Sprintf("other_config:datapath-id=%016x", dpid), "other_config:disable-in-band=true",
	}
	for i, port := range ports {
		args = append(args, b.addPort(port, i+1)...)
	}
	d.Run("ovs-vsctl", args...)
	return b
}

func (b *Bridge) addPort(port string, number int) []string {
	delete(b.read, port)
	return []string{
		"--", "add-port", b.Name, port, "--", "set", "interface", port, "type=dummy",
		fmt.Sprint("ofport_request=", number), "options:tx_pcap=" + b.path(port+".pcap"),
	}
}

// AddPort adds a port.
func (b *Bridge) AddPort(port string, number int) {
	b.t.Helper()
	os.Remove(b.path(port + ".pcap"))
	b.Run("ovs-vsctl", b.addPort(port, number)...)
}

// SetUp brings a port up or down.
func (b *Bridge) SetUp(port string, up bool) {
	b.t.Helper()
	b.Control("netdev-dummy/set-admin-state", port, map[bool]string{true: "up", false: "down"}[up])
}

// SetController has the bridge connect to targets such as "tcp:127.0.0.1:6653", or to none.
func (b *Bridge) SetController(targets ...string) {
	b.t.Helper()
	b.Run("ovs-vsctl", append([]string{"set-controller", b.Name}, targets...)...)
}

// Dial returns an OpenFlow connection to the bridge, on which nothing has been said.
// It gets packet-ins once a SetConfig has given it a MissSendLength.
func (b *Bridge) Dial() net.Conn {
	b.t.Helper()
	conn := b.dial(b.Name + ".mgmt")
	b.t.Cleanup(func() { conn.Close() })
	return conn
}

// Ofctl runs a command of ovs-ofctl on the bridge, such as "dump-flows".
func (b *Bridge) Ofctl(command string, args ...string) string {
	b.t.Helper()
	return b.Run("ovs-ofctl", append([]string{"-O", "OpenFlow13", command, b.Name}, args...)...)
}

// Inject has a port receive frames, and returns once the bridge has forwarded them.
func (b *Bridge) Inject(port string, frames ...[]byte) {
	b.t.Helper()
	for _, frame := range frames { // the daemon takes one from a port in each round
		b.Control("netdev-dummy/receive", port, hex.EncodeToString(frame))
	}
	b.Control("version")
}

// Sent returns the frames that have left by a port since the last call.
func (b *Bridge) Sent(port string) (frames [][]byte) {
	b.t.Helper()
	const fileHeader, recordHeader = 24, 16
	data, err := os.ReadFile(b.path(port + ".pcap"))
	b.check(err)
	at := max(b.read[port], fileHeader)
	for at+recordHeader <= len(data) {
		end := at + recordHeader + int(binary.NativeEndian.Uint32(data[at+8:]))
		if end > len(data) {
			break
		}
		frames, at = append(frames, data[at+recordHeader:end:end]), end
	}
	b.read[port] = at
	return frames
}
