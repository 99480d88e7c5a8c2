// Package openflow reads and writes OpenFlow 1.3, for switches and controllers
// alike, and converts between its messages and package flow.
//
// Each structure describes its layout once, in a method named wire, which both
// decodes and encodes (see coder). The two directions therefore cannot
// disagree, and every length is checked in one place.
//
// Refusal takes two steps. [Decode] refuses what is malformed, and keeps an
// extension as opaque bytes, so that a controller can read any switch. The
// conversions to package flow refuse what a Weft switch cannot do, extensions
// included. The errors of both wrap the [Code] that the peer is to be sent.
//
// Section numbers are those of the OpenFlow Switch Specification 1.3.
package openflow

import (
	"encoding/binary"
	"fmt"
	"io"
	"reflect"
)

// Version is OpenFlow 1.3's number on the wire.
const Version = 4

// Lengths, in bytes.
const (
	MaxLength = 0xffff // of a message
	// MaxEntry is the most that one entry of a multipart reply can take. A longer
	// flow-mod or group-mod could not be reported back.
	MaxEntry = MaxLength - multipartHeader

	headerLength    = 8
	multipartHeader = 16
)

// A Message is a pointer to one of the 30 types that [Decode] returns.
type Message interface{ wire(*coder) }

// messageTypes has each message at its number (section 7.1).
var messageTypes = []reflect.Type{
	reflect.TypeFor[Hello](), reflect.TypeFor[Error](), reflect.TypeFor[EchoRequest](), reflect.TypeFor[EchoReply](),
	reflect.TypeFor[Experimenter](), reflect.TypeFor[FeaturesRequest](), reflect.TypeFor[FeaturesReply](),
	reflect.TypeFor[GetConfigRequest](), reflect.TypeFor[GetConfigReply](), reflect.TypeFor[SetConfig](),
	reflect.TypeFor[PacketIn](), reflect.TypeFor[FlowRemoved](), reflect.TypeFor[PortStatus](), reflect.TypeFor[PacketOut](),
	reflect.TypeFor[FlowMod](), reflect.TypeFor[GroupMod](), reflect.TypeFor[PortMod](), reflect.TypeFor[TableMod](),
	reflect.TypeFor[MultipartRequest](), reflect.TypeFor[MultipartReply](),
	reflect.TypeFor[BarrierRequest](), reflect.TypeFor[BarrierReply](),
	reflect.TypeFor[QueueConfigRequest](), reflect.TypeFor[QueueConfigReply](),
	reflect.TypeFor[RoleRequest](), reflect.TypeFor[RoleReply](),
	reflect.TypeFor[GetAsyncRequest](), reflect.TypeFor[GetAsyncReply](), reflect.TypeFor[SetAsync](), reflect.TypeFor[MeterMod](),
}

var messageNumbers = func() map[reflect.Type]uint8 {
	numbers := map[reflect.Type]uint8{}
	for i, t := range messageTypes {
		numbers[reflect.PointerTo(t)] = uint8(i)
	}
	return numbers
}()

// Read returns the bytes of a stream's next message. After an error the stream
// is out of step. If the error is ErrBadLength, the header comes with it.
func Read(r io.Reader) ([]byte, error) {
	header := make([]byte, headerLength)
	if _, err := io.ReadFull(r, header); err != nil {
		return nil, err
	}
	length := int(binary.BigEndian.Uint16(header[2:]))
	if length < headerLength {
		return header, ErrBadLength.because("a message cannot have %d bytes", length)
	}
	raw := make([]byte, length)
	copy(raw, header)
	_, err := io.ReadFull(r, raw[headerLength:])
	switch err {
	case nil:
		return raw, nil
	case io.EOF:
		err = io.ErrUnexpectedEOF
	}
	return nil, err
}

// Decode reads exactly one message, which may share memory with raw. It returns
// the transaction id even with an error, so that the error can be answered.
func Decode(raw []byte) (xid uint32, m Message, err error) {
	if len(raw) < headerLength {
		return 0, nil, ErrBadLength.because("a message cannot have %d bytes", len(raw))
	}
	version, number, xid := raw[0], int(raw[1]), binary.BigEndian.Uint32(raw[4:])
	switch length := int(binary.BigEndian.Uint16(raw[2:])); {
	case length != len(raw):
		return xid, nil, ErrBadLength.because("the header says %d bytes, and there are %d", length, len(raw))
	case version != Version && number > 1: // hellos and errors are the same in every version
		return xid, nil, ErrBadVersion.because("version %d is not OpenFlow 1.3", version)
	case number >= len(messageTypes):
		return xid, nil, ErrBadType.because("there is no message type %d", number)
	}
	m = reflect.New(messageTypes[number]).Interface().(Message)
	if hello, ok := m.(*Hello); ok {
		hello.Version = version
	}
	c := coders.Get().(*coder)
	defer c.release()
	c.decoding, c.buf, c.badLength = true, raw[headerLength:], ErrBadLength
	m.wire(c)
	if c.end(); c.err != nil {
		return xid, nil, c.err
	}
	return xid, m, nil
}

// Append encodes a message at the end of buf. A multipart reply that is too long
// for one message becomes several. With an error, buf comes back as it was.
func Append(buf []byte, xid uint32, m Message) ([]byte, error) {
	version := uint8(Version)
	if hello, ok := m.(*Hello); ok {
		version = hello.Version
	}
	c := coders.Get().(*coder)
	defer c.release()
	c.buf = binary.BigEndian.AppendUint32(append(buf, version, messageNumbers[reflect.TypeOf(m)], 0, 0), xid)
	if m.wire(c); c.err != nil {
		return buf, c.err
	}
	length := len(c.buf) - len(buf)
	switch {
	case length <= MaxLength:
		binary.BigEndian.PutUint16(c.buf[len(buf)+2:], uint16(length))
		return c.buf, nil
	case c.entryEnds == nil:
		return buf, fmt.Errorf("a message can have %d bytes, not %d", MaxLength, length)
	}
	parts, err := split(c.buf, len(buf), c.entryEnds)
	return append(buf, parts...), err
}

// split cuts the multipart reply at buf[start:] between its entries.
func split(buf []byte, start int, ends []int) (parts []byte, err error) {
	from := start + multipartHeader
	header := buf[start:from]
	for len(ends) > 0 {
		to := from
		for len(ends) > 0 && ends[0]-from <= MaxEntry {
			to, ends = ends[0], ends[1:]
		}
		if to == from {
			return nil, fmt.Errorf("an entry of a multipart reply can have %d bytes, not %d", MaxEntry, ends[0]-from)
		}
		at := len(parts)
		parts = append(append(parts, header...), buf[from:to]...)
		binary.BigEndian.PutUint16(parts[at+2:], uint16(len(parts)-at))
		if len(ends) > 0 {
			parts[at+11] |= flagMore
		}
		from = to
	}
	return parts, nil
}
