package netio

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"unsafe"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/datapath/internal/packet"
)

// MaxRecorded is the most of a frame that a Recorder can keep.
const MaxRecorded = 1 << 18

// A Recorder copies an interface's frames in both directions. They wait in its socket until they are read.
type Recorder struct {
	Port
	most int
}

// OpenRecorder keeps so many bytes of each frame.
func OpenRecorder(link netlink.Link, most int) (*Recorder, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err == nil {
		growBuffers(fd)
		err = errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
			attachFilter(fd, []bpf.Instruction{bpf.RetConstant{Val: uint32(most)}}),
			unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: link.Attrs().Index, Protocol: nl.Swap16(unix.ETH_P_ALL)}))
	}
	if err != nil {
		closeAll(fd)
		return nil, fmt.Errorf("opening a packet socket: %w", err)
	}
	return &Recorder{Port{socket: fd, tap: -1}, most}, nil
}

// Read returns the frames that wait, up to about a socket's worth, as the records of a
// pcap file: little-endian, in nanoseconds.
func (r *Recorder) Read() (records []byte) {
	buffer, control := make([]byte, r.most, r.most+packet.VLANLen), make([]byte, 128)
	for len(records) < 2*socketBuffer {
		n, controlLen, _, _, err := unix.Recvmsg(r.socket, buffer, control, 0)
		if err != nil {
			break
		}
		var at unix.Timespec
		var aux unix.TpacketAuxdata
		messages, _ := unix.ParseSocketControlMessage(control[:controlLen]) // the kernel made them
		for _, m := range messages {
			if m.Header.Level == unix.SOL_SOCKET {
				at = *(*unix.Timespec)(unsafe.Pointer(&m.Data[0]))
			} else {
				aux = *(*unix.TpacketAuxdata)(unsafe.Pointer(&m.Data[0]))
			}
		}
		frame := buffer[:n]
		if aux.Status&unix.TP_STATUS_VLAN_VALID != 0 { // the kernel has taken the tag out
			if aux.Len += packet.VLANLen; n > addressesLen {
				frame = slices.Insert(frame, addressesLen, byte(aux.Vlan_tpid>>8), byte(aux.Vlan_tpid), byte(aux.Vlan_tci>>8), byte(aux.Vlan_tci))
				frame = frame[:min(len(frame), r.most)]
			}
		}
		for _, word := range [...]uint32{uint32(at.Sec), uint32(at.Nsec), uint32(len(frame)), aux.Len} {
			records = binary.LittleEndian.AppendUint32(records, word)
		}
		records = append(records, frame...)
	}
	return records
}
