package offload

import "github.com/cilium/ebpf"

// shared keeps values in one of the program's maps for the flows that name them by a number.
type shared[K comparable] struct {
	in      *ebpf.Map
	lastID  uint32
	entries map[K]*sharedEntry
}

type sharedEntry struct {
	id    uint32
	flows int
}

// hold returns the number of a key's value and what lets go of it, or zero if there is no value or no room.
func (s *shared[K]) hold(key K, value func(id uint32) any) (id uint32, release func()) {
	e := s.entries[key]
	if e == nil {
		s.lastID = s.lastID%(1<<31-1) + 1
		if v := value(s.lastID); v == nil || s.in.Put(s.lastID, v) != nil {
			return 0, func() {}
		}
		if e = (&sharedEntry{id: s.lastID}); s.entries == nil {
			s.entries = map[K]*sharedEntry{}
		}
		s.entries[key] = e
	}
	e.flows++
	return e.id, func() {
		if e.flows--; e.flows == 0 {
			delete(s.entries, key)
			_ = s.in.Delete(e.id) // fails only if it is gone already
		}
	}
}

// holds are what one flow has of such values.
type holds []func()

func (h *holds) add(id uint32, release func()) uint32 {
	*h = append(*h, release)
	return id
}

func (h holds) release() {
	for _, release := range h {
		release()
	}
}
