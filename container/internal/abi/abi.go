// Package abi is the interface between a plugin and the controller: the
// functions that each side offers, and the encoding of what they exchange.
//
// A plugin exports
//
//	_initialize()                 starts the language's runtime
//	weft_v1_start()               makes the app
//	weft_v1_handle(kind, length)  handles the event that read will fetch
//
// and imports from the module weft_v1
//
//	call(kind, pointer, length) length   makes a Call, whose Reply read will fetch
//	read(pointer, length)                copies the waiting message into the plugin
//
// All are 32-bit integers. The plugin allocates every buffer, so the controller
// never calls into it but to start it and to bring an event.
//
// A message is a record: its fields in a fixed order. A number is a varint. Text,
// bytes and a nested record are a length and the content. A list is a count and
// the items. So every field's zero value is the byte 0, and a record that ends
// early has zero in the remaining fields.
//
// Version 1 therefore grows without breaking a plugin: kinds get new numbers, and
// records get new fields at the end. A plugin ignores the events and fields that
// it does not know. The controller answers a call that it does not know, or that
// has an unknown field set, with an error, rather than do half of what was asked.
// Any other change needs weft_v2, to be offered beside weft_v1.
package abi

import (
	"errors"
	"time"

	"github.com/weftnet/weft/container"
)

// The names of the functions.
const (
	Module       = "weft_v1"
	ImportCall   = "call"
	ImportRead   = "read"
	ExportInit   = "_initialize"
	ExportStart  = "weft_v1_start"
	ExportHandle = "weft_v1_handle"
)

// Limits on what a plugin sends.
const (
	MaxMessage = 16 << 20 // bytes, as encoded
	MaxText    = 4 << 10  // bytes in one string
	maxDecoded = 64 << 20 // bytes that one message may decode to
)

// A CallKind says what a plugin asks for.
type CallKind uint32

// The kinds of call. Most are a method of container.Network.
const (
	// CallPause is made by the code that package meter adds. It has no reply.
	CallPause CallKind = iota
	// CallFail ends the plugin, with the error that its app returned.
	CallFail
	CallLog
	CallTopology
	CallApply
	CallPacketOut
	CallBarrier
	CallStats
	CallAfter
)

// A Call holds the arguments of one call. Its kind says which of them count.
type Call struct {
	Kind    CallKind
	Text    string // an error, a line of the log, or a timer's name
	Changes []container.Change
	Out     container.PacketOut
	Switch  container.SwitchID
	Delay   time.Duration
}

// A Reply holds the results of a call.
type Reply struct {
	Err      error
	Topology container.Topology
	Stats    container.Stats
}

// EncodeCall appends a call's arguments to buf.
func EncodeCall(buf []byte, v *Call) ([]byte, error) {
	c := encoder(buf)
	call(c, v)
	if len(c.encoded()) > MaxMessage {
		return nil, ErrTooLong
	}
	return c.encoded(), c.err
}

// ErrTooLong refuses a call of more than MaxMessage bytes.
var ErrTooLong = errors.New("a plugin's call can be 16 MiB long: make several smaller ones")

// DecodeCall reads a call from a plugin, which it does not trust. The result
// shares no memory with data.
func DecodeCall(kind CallKind, data []byte) (Call, error) {
	if len(data) > MaxMessage {
		return Call{}, ErrTooLong
	}
	v := Call{Kind: kind}
	c := &coder{buf: data, decoding: true, wary: true, room: maxDecoded}
	call(c, &v)
	c.checkRest()
	return v, c.err
}

// EncodeReply appends a reply to buf.
func EncodeReply(buf []byte, v *Reply) ([]byte, error) {
	c := encoder(buf)
	reply(c, v)
	return c.encoded(), c.err
}

// DecodeReply reads what EncodeReply wrote.
func DecodeReply(data []byte) (v Reply, err error) {
	c := &coder{buf: data, decoding: true}
	reply(c, &v)
	return v, c.err
}

func call(c *coder, v *Call) {
	switch v.Kind {
	case CallTopology, CallBarrier:
	case CallFail, CallLog:
		text(c, &v.Text)
	case CallApply:
		list(c, &v.Changes, change)
	case CallPacketOut:
		packetOut(c, &v.Out)
	case CallStats:
		number(c, &v.Switch)
	case CallAfter:
		number(c, &v.Delay)
		text(c, &v.Text)
	default:
		c.fail(errNewer)
	}
}

func reply(c *coder, v *Reply) {
	nested(c, &v.Err, failure)
	nested(c, &v.Topology, topology)
	nested(c, &v.Stats, stats)
}

// sentinels are the errors that keep their identity. Each has the bit of its
// place in this list.
var sentinels = [...]error{
	container.ErrQuota, container.ErrNoSwitch, container.ErrNoGroup,
	container.ErrNoMeter, container.ErrLoop, container.ErrInUse, container.ErrUnsupported,
}

// A remoteError is an error that has crossed: its text, and the sentinels in it.
type remoteError struct {
	text string
	is   uint64
}

func (e *remoteError) Error() string { return e.text }

func (e *remoteError) Is(target error) bool {
	for i, sentinel := range sentinels {
		if target == sentinel {
			return e.is&(1<<i) != 0
		}
	}
	return false
}

func failure(c *coder, err *error) {
	var e remoteError
	failed := *err != nil
	if failed {
		e.text = (*err).Error()
		for i, sentinel := range sentinels {
			if errors.Is(*err, sentinel) {
				e.is |= 1 << i
			}
		}
	}
	flag(c, &failed)
	text(c, &e.text)
	number(c, &e.is)
	if c.decoding && failed {
		*err = &remoteError{e.text, e.is}
	}
}
