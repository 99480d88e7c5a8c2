package hostproto

import (
	"fmt"
	"iter"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

const (
	partItems = 500 // no counter or flow is longer than 2 KB
	partBytes = MaxHostMessageBytes / 4
	// maxProgramMessages is more rules, groups, actions and the like than a
	// network's quota allows. Each can take fifty times its encoded size in memory.
	maxProgramMessages = 1 << 21
)

// Parts cuts a reply into messages of less than MaxHostMessageBytes.
func (x *Reply) Parts() iter.Seq[*Reply] {
	return func(yield func(*Reply) bool) {
		counters, flows, program := x.Counters, x.Flows, x.Program
		layers, connections, captured := x.LayerCounters, x.Connections, x.Captured
		vitals, meters := x.Vitals, x.MeterCounters
		for {
			part := &Reply{
				Id: x.Id, Error: x.Error, Trace: x.Trace,
				Counters: take(&counters, partItems), Flows: take(&flows, partItems), Program: take(&program, partBytes),
				LayerCounters: take(&layers, partItems), Connections: take(&connections, partItems),
				Captured: take(&captured, partBytes), Uncaptured: x.Uncaptured,
				Vitals: take(&vitals, partItems), MeterCounters: take(&meters, partItems),
			}
			more := len(counters)+len(flows)+len(program)+len(layers)+len(connections)+len(captured)+len(vitals)+len(meters) > 0
			if part.More = more; !yield(part) || !more {
				return
			}
		}
	}
}

func take[T any](from *[]T, most int) (taken []T) {
	n := min(len(*from), most)
	taken, *from = (*from)[:n:n], (*from)[n:]
	return taken
}

// DecodeProgram returns the program in a reply whose parts have been joined. What
// it holds is still to be validated.
func (x *Reply) DecodeProgram() (*Update, error) {
	u := &Update{}
	if n := countMessages(x.GetProgram(), u.ProtoReflect().Descriptor()); n > maxProgramMessages {
		return nil, fmt.Errorf("the host's program has %d parts, which is more than any app can install", n)
	}
	if err := (proto.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(x.GetProgram(), u); err != nil {
		return nil, fmt.Errorf("the host's program is damaged: %w", err)
	}
	return u, nil
}

// countMessages returns how many messages an encoded one holds, as far as it is
// well formed.
func countMessages(encoded []byte, of protoreflect.MessageDescriptor) (n int) {
	for len(encoded) > 0 {
		number, kind, length := protowire.ConsumeField(encoded)
		if length < 0 {
			break
		}
		if field := of.Fields().ByNumber(number); kind == protowire.BytesType && field != nil && field.Message() != nil {
			_, _, tag := protowire.ConsumeTag(encoded)
			inner, _ := protowire.ConsumeBytes(encoded[tag:])
			n += 1 + countMessages(inner, field.Message())
		}
		encoded = encoded[length:]
	}
	return n
}
