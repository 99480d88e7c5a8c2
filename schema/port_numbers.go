package schema

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// PortNumbers has the numbers of a switch's ports, by name. A link or an endpoint may spell
// a port either way. It is empty for a host, and for a switch that has never listed its ports.
type PortNumbers map[string]uint32

// Same reports whether two spellings are known to mean one port.
func (p PortNumbers) Same(a, b string) bool { return p.key(a) == p.key(b) }

// key returns a port's number if that is known, and else the spelling itself.
func (p PortNumbers) key(spelling string) string {
	if number, ok := p[spelling]; ok {
		return strconv.FormatUint(uint64(number), 10)
	}
	if len(p) > 0 {
		if number, err := strconv.ParseUint(spelling, 10, 32); err == nil {
			return strconv.FormatUint(number, 10)
		}
	}
	return spelling
}

// column returns phys_nodes.port_numbers, such as "1=e12 2=e14".
func (p PortNumbers) column() string {
	var pairs []string
	for _, name := range slices.Sorted(maps.Keys(p)) {
		if isPortName(name) {
			pairs = append(pairs, fmt.Sprint(p[name], "=", name))
		}
	}
	return strings.Join(pairs, " ")
}

func parsePortNumbers(column string) (p PortNumbers) {
	for pair := range strings.FieldsSeq(column) {
		digits, name, _ := strings.Cut(pair, "=")
		if number, err := strconv.ParseUint(digits, 10, 32); err == nil && name != "" {
			if p == nil {
				p = PortNumbers{}
			}
			p[name] = uint32(number)
		}
	}
	return p
}

// SetPortNumbers records the ports that a switch has listed. It writes nothing if that is
// no news, or if there is no such switch.
func (s *Store) SetPortNumbers(ctx context.Context, id int64, numbers PortNumbers) error {
	now := numbers.column()
	return s.record(ctx, func(w *publication) fabricChange {
		var was string
		if w.get(into{&was}, `SELECT COALESCE(port_numbers, '') FROM phys_nodes WHERE id = ? AND kind = 'switch'`, id) && was != now {
			w.changeFabric()
			w.exec(`UPDATE phys_nodes SET port_numbers = ? WHERE id = ?`, orNull(now), id)
		}
		return fabricChange{}
	})
}

// numbersOf reads a node's port numbers, once in a publication.
func (w *publication) numbersOf(nodeID int64) PortNumbers {
	if h := w.hosts[nodeID]; nodeID == 0 || h != nil && h.isHost {
		return nil
	}
	numbers, read := w.portNumbers[nodeID]
	if !read {
		var column string
		w.get(into{&column}, `SELECT COALESCE(port_numbers, '') FROM phys_nodes WHERE id = ?`, nodeID)
		if numbers = parsePortNumbers(column); w.portNumbers == nil {
			w.portNumbers = map[int64]PortNumbers{}
		}
		w.portNumbers[nodeID] = numbers
	}
	return numbers
}

// portKey is the same for all known spellings of a port.
func (w *publication) portKey(at hostInterface) hostInterface {
	if at.isSet() {
		at.name = w.numbersOf(at.hostID).key(at.name)
	}
	return at
}

// spellings returns a port as it is given, and then under its other known spellings.
func (w *publication) spellings(at hostInterface) []hostInterface {
	all, key := []hostInterface{at}, w.portKey(at)
	if key != at {
		all = append(all, key)
	}
	if number, err := strconv.ParseUint(key.name, 10, 32); err == nil {
		for name, n := range w.numbersOf(at.hostID) {
			if n == uint32(number) && name != at.name {
				all = append(all, hostInterface{at.hostID, name})
			}
		}
	}
	return all
}
