package embed

// A queue is a binary heap. It is here because container/heap allocates at each push.
type queue []entry

type entry struct {
	key  float64
	item int32
}

func (a entry) before(b entry) bool { return a.key < b.key || a.key == b.key && a.item < b.item }

func (q *queue) push(key float64, item int32) {
	e := entry{key, item}
	h := append(*q, e)
	i := len(h) - 1
	for ; i > 0 && e.before(h[(i-1)/2]); i = (i - 1) / 2 {
		h[i] = h[(i-1)/2]
	}
	h[i], *q = e, h
}

// pop removes the item with the least key, and of those the least.
func (q *queue) pop() int32 {
	h := *q
	first, last := h[0], h[len(h)-1]
	h = h[:len(h)-1]
	if *q = h; len(h) == 0 {
		return first.item
	}
	i := 0
	for child := 1; child < len(h); child = 2*i + 1 {
		if child+1 < len(h) && h[child+1].before(h[child]) {
			child++
		}
		if !h[child].before(last) {
			break
		}
		h[i], i = h[child], child
	}
	h[i] = last
	return first.item
}
