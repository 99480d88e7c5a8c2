package openflow

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"sync"
	"time"

	"github.com/weftnet/weft/datapath/flow"
)

// A coder moves fields between structures and bytes. When decoding it consumes
// buf. When encoding it appends to buf, and never writes to a structure. After
// the first error it decodes nothing more, so layouts need no error handling.
type coder struct {
	decoding  bool
	buf       []byte
	err       error
	badLength Code  // what a wrong length means in the current record
	entryEnds []int // where an encoded multipart reply may be cut
}

var coders = sync.Pool{New: func() any { return new(coder) }}

func (c *coder) release() {
	*c = coder{}
	coders.Put(c)
}

// pad is a field of that many zeros, which are ignored when read.
type pad int

// lengthField holds the place of a record's length, which record fills in.
const lengthField = pad(2)

func (c *coder) fail(err error) {
	if c.err == nil {
		c.err = err
	}
}

// next returns the next n bytes, to read or to fill. They are zero at first
// when encoding, and after an error.
func (c *coder) next(n int) []byte {
	if !c.decoding {
		c.buf = append(c.buf, make([]byte, n)...)
		return c.buf[len(c.buf)-n:]
	}
	if c.err == nil && n > len(c.buf) {
		c.fail(c.badLength.because("it is cut short"))
	}
	if c.err != nil {
		return make([]byte, n)
	}
	b := c.buf[:n:n]
	c.buf = c.buf[n:]
	return b
}

// end checks that all was decoded.
func (c *coder) end() {
	if len(c.buf) > 0 {
		c.fail(c.badLength.because("%d bytes are left over", len(c.buf)))
	}
}

func number[T ~uint8 | ~uint16 | ~uint32 | ~uint64](c *coder, p *T, size int) {
	if c.decoding {
		var word [8]byte
		copy(word[8-size:], c.next(size))
		*p = T(binary.BigEndian.Uint64(word[:]))
		return
	}
	for shift := 8 * (size - 1); shift >= 0; shift -= 8 {
		c.buf = append(c.buf, byte(uint64(*p)>>shift))
	}
}

// fields codes padding, and the fields pointed to, in order. A byte slice takes
// all that is left of its record.
func (c *coder) fields(fields ...any) {
	for _, field := range fields {
		switch p := field.(type) {
		case pad:
			c.next(int(p))
		case *uint8:
			number(c, p, 1)
		case *uint16:
			number(c, p, 2)
		case *uint32:
			number(c, p, 4)
		case *uint64:
			number(c, p, 8)
		case *flow.Port:
			number(c, p, 4)
		case *flow.PortConfig:
			number(c, p, 4)
		case *flow.GroupID:
			number(c, p, 4)
		case *flow.MeterID:
			number(c, p, 4)
		case *flow.Counters:
			number(c, &p.Packets, 8)
			number(c, &p.Bytes, 8)
		case *flow.MAC:
			if b := c.next(len(p)); c.decoding {
				copy(p[:], b)
			} else {
				copy(b, p[:])
			}
		case *time.Duration:
			seconds, rest := uint32(*p/time.Second), uint32(*p%time.Second)
			number(c, &seconds, 4)
			if number(c, &rest, 4); c.decoding {
				*p = time.Duration(seconds)*time.Second + time.Duration(rest)
			}
		case *[]byte:
			if !c.decoding {
				c.buf = append(c.buf, *p...)
			} else if len(c.buf) > 0 {
				*p = c.next(len(c.buf))
			}
		default:
			panic("openflow: a layout has a field of an unknown type")
		}
	}
}

// text codes a string that ends with a zero byte, within size bytes.
func (c *coder) text(p *string, size int) {
	b := c.next(size)[:size-1]
	if !c.decoding {
		copy(b, *p)
		return
	}
	b, _, _ = bytes.Cut(b, []byte{0})
	*p = string(b)
}

// A padding says how a record is brought to a multiple of eight bytes.
type padding int

const (
	unpadded     padding = iota
	paddedWithin         // its length counts the padding
	paddedAfter          // its length does not
)

// record codes a structure that holds its own 16-bit length, lengthAt bytes in.
func (c *coder) record(lengthAt int, padding padding, badLength Code, layout func()) {
	if !c.decoding {
		start := len(c.buf)
		layout()
		length := len(c.buf) - start
		if padding != unpadded {
			c.next(-length & 7)
		}
		if padding == paddedWithin {
			length += -length & 7
		}
		if length > MaxLength {
			c.fail(fmt.Errorf("a structure can have %d bytes, not %d", MaxLength, length))
		}
		binary.BigEndian.PutUint16(c.buf[start+lengthAt:], uint16(length))
		return
	}
	length := 0
	if len(c.buf) >= lengthAt+2 {
		length = int(binary.BigEndian.Uint16(c.buf[lengthAt:]))
	}
	if length < lengthAt+2 || padding == paddedWithin && length%8 != 0 {
		c.fail(badLength.because("the structure cannot have %d bytes", length))
	}
	c.within(length, badLength, func() {
		if layout(); padding == paddedWithin && len(c.buf) < 8 {
			c.buf = nil
		}
	})
	if padding == paddedAfter {
		c.within(-length&7, badLength, func() { c.buf = nil })
	}
}

// within decodes exactly the next n bytes.
func (c *coder) within(n int, badLength Code, layout func()) {
	if n > len(c.buf) {
		c.fail(badLength.because("%d bytes are announced, and %d are left", n, len(c.buf)))
	}
	if c.err != nil {
		return
	}
	rest, outer := c.buf[n:], c.badLength
	c.buf, c.badLength = c.buf[:n], badLength
	layout()
	c.end()
	c.buf, c.badLength = rest, outer
}

// list codes items up to the end of the record.
func list[T any](c *coder, items *[]T, layout func(*T, *coder)) {
	if !c.decoding {
		for i := range *items {
			layout(&(*items)[i], c)
		}
		return
	}
	for c.err == nil && len(c.buf) > 0 {
		if *items == nil {
			*items = make([]T, 0, min(4, len(c.buf)/8+1)) // few items take less than 8 bytes
		}
		*items = append(*items, *new(T))
		layout(&(*items)[len(*items)-1], c)
	}
}

// entries is list for the body of a multipart reply.
func entries[T any](c *coder, items *[]T, layout func(*T, *coder)) {
	list(c, items, func(item *T, c *coder) {
		if layout(item, c); !c.decoding {
			c.entryEnds = append(c.entryEnds, len(c.buf))
		}
	})
}

// single is the layout of a list's item that is one field.
func single[T any](p *T, c *coder) { c.fields(p) }
