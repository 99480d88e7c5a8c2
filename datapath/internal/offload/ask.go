package offload

import (
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/datapath/internal/conntrack"
	"github.com/weftnet/weft/datapath/internal/vitals"
)

// A request is the program's struct of that name.
type request struct {
	conntrack.Packet
	operation bpfOperation
	id        uint32
	amount    uint64
	sign      vitals.Sign
}

// ask runs the program without the allocations of ebpf.Program.Run. It returns failure if it cannot.
func (o *bpfObjects) ask(r *request, failure uint32) uint32 {
	attr := struct { // of BPF_PROG_TEST_RUN
		program, result uint32
		_               [8]uint32
		contextSize, _  uint32
		context         unsafe.Pointer
	}{program: uint32(o.WeftAsk.FD()), contextSize: uint32(unsafe.Sizeof(*r)), context: unsafe.Pointer(r)}
	_, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_TEST_RUN, uintptr(unsafe.Pointer(&attr)), unsafe.Sizeof(attr))
	if runtime.KeepAlive(o); errno != 0 {
		return failure
	}
	return attr.result
}
