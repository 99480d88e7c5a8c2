package embed

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func pick[T any](t *rapid.T, values ...T) T { return rapid.SampledFrom(values).Draw(t, "pick") }

func upTo(t *rapid.T, least, most int) int { return rapid.IntRange(least, most).Draw(t, "number") }

func rarely(t *rapid.T) bool { return upTo(t, 0, 7) == 5 }

func drawFabric(t *rapid.T, most int) *Fabric {
	f := &Fabric{}
	for i := range upTo(t, 2, most) {
		n := PhysNode{ID: int64(10 + i), Name: fmt.Sprint("n", i), Host: pick(t, false, true), State: pick(t, Up, Up, Up, Unseen),
			Rules: pick(t, 0, 400, 300, 200), UsedRules: pick(t, 0, 100)}
		if n.Host {
			n.Cores, n.Underlay = pick(t, 4, 2, 0), pick(t, true, false)
			n.Bandwidth, n.Latency = pick[int64](t, 100, 50, 0)*mbit, pick(t, 0, ms, 2*ms)
		} else {
			n.Plain = rarely(t)
		}
		f.Nodes = append(f.Nodes, n)
	}
	for i := range upTo(t, len(f.Nodes)-1, 2*len(f.Nodes)) {
		a := 1 + i%(len(f.Nodes)-1)
		b := upTo(t, 0, a-1)
		l := PhysLink{ID: int64(100 + i), Ends: [2]int64{f.Nodes[a].ID, f.Nodes[b].ID}, State: pick(t, Up, Up, Up, Unseen),
			Tunnel: f.Nodes[a].Host && f.Nodes[b].Host && pick(t, true, false), Latency: pick(t, ms, 3*ms, 0),
			Bandwidth: pick[int64](t, 100, 60, 40, 0) * mbit, Reserved: pick[int64](t, 0, 20) * mbit}
		if rarely(t) {
			l.UsedLabels = MaxLabels - upTo(t, 0, 1)
		}
		f.Links = append(f.Links, l)
	}
	return f
}

func drawRequest(t *rapid.T, f *Fabric, most int) *Request {
	r := &Request{Spread: pick(t, true, false)}
	switches := upTo(t, 1, most)
	link := func(a, b int) {
		r.Links = append(r.Links, Link{Ends: [2]int{a, b}, Bandwidth: pick[int64](t, 30, 10, 50, 0) * mbit,
			MaxLatency: pick[time.Duration](t, 0, 0, 4, 2) * ms})
	}
	for i := range switches {
		v := Node{Name: fmt.Sprint("s", i)}
		if !rarely(t) {
			if v.Kind, v.Rules = Pinned, pick(t, 100, 200); rarely(t) {
				v.Fixed = pick(t, f.Nodes...).ID
			}
		}
		r.Nodes = append(r.Nodes, v)
	}
	for range upTo(t, 0, most) {
		link(upTo(t, 0, switches-1), switches-1-upTo(t, 0, switches-1))
	}
	for i := range upTo(t, 0, most-1) {
		v, home := Node{Name: fmt.Sprint("e", i), Kind: Endpoint, Cores: pick(t, 0, 1, 2)}, upTo(t, 0, switches-1)
		if on := pick(t, f.Nodes...); pick(t, true, false) && (on.Host || r.Nodes[home].Kind == Pinned) {
			v.Fixed = on.ID
		}
		link(len(r.Nodes), home)
		r.Nodes = append(r.Nodes, v)
	}
	return r
}

// harm takes something out of service, or shrinks it, or puts all back in service.
func harm(t *rapid.T, f *Fabric) {
	n, l := &f.Nodes[upTo(t, 0, len(f.Nodes)-1)], &f.Links[upTo(t, 0, len(f.Links)-1)]
	switch upTo(t, 0, 6) {
	case 0:
		l.State = Down
	case 1:
		n.State = Down
	case 2:
		n.Drained = true
	case 3:
		l.Drained = true
	case 4:
		l.Bandwidth, l.Latency = 30*mbit, l.Latency+ms
	case 5:
		n.Rules = 200
	default:
		n.State, n.Drained, l.State, l.Drained = Up, false, Up, false
	}
}

// alter changes what a request asks for.
func alter(t *rapid.T, r *Request) {
	if v := &r.Nodes[upTo(t, 0, len(r.Nodes)-1)]; v.Kind == Pinned && pick(t, true, false) {
		v.Rules += 100
	} else if len(r.Links) > 0 && !rarely(t) {
		r.Links[upTo(t, 0, len(r.Links)-1)].Bandwidth += 30 * mbit
	} else {
		r.Spread = true
	}
}

func healthy(p *Placement) bool {
	return !slices.ContainsFunc(p.Nodes, func(v Placed) bool { return v.Problem != "" }) &&
		!slices.ContainsFunc(p.Links, func(l Routed) bool { return l.Problem != "" })
}

func moves(r *Request, p *Placement) (guests, links int) {
	for i, v := range r.Nodes {
		if v.Was != 0 && v.Was != p.Nodes[i].On {
			guests++
		}
	}
	for i, l := range r.Links {
		if len(l.Was.Nodes) > 0 && !p.Links[i].Kept {
			links++
		}
	}
	return guests, links
}

func TestPlacementsKeepEveryConstraint(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		for range 4 {
			f := drawFabric(t, 9)
			r := drawRequest(t, f, 5)
			for step, placed := 0, false; step < 6; step++ {
				place := Embed
				next := &Request{r.Spread, slices.Clone(r.Nodes), slices.Clone(r.Links)}
				if placed && pick(t, true, true, false) {
					harm(t, f)
					place = func(f *Fabric, r *Request) (*Placement, error) { return Mend(f, r), nil }
				} else if placed {
					alter(t, next)
				}
				input := fmt.Sprintf("%+v\n%+v", *f, *next)
				p, err := place(f, next)
				if again, errAgain := place(f, next); !reflect.DeepEqual(p, again) || !reflect.DeepEqual(err, errAgain) {
					t.Fatalf("%s\nanswered %+v, %v and then %+v, %v", input, p, err, again, errAgain)
				}
				if input != fmt.Sprintf("%+v\n%+v", *f, *next) {
					t.Fatalf("%s\nwas changed", input)
				}
				if said := fmt.Sprint(p, err); strings.Contains(said, "gave up") || strings.Contains(said, " -") {
					t.Fatalf("%s\nwas not explained: %s", input, said)
				}
				if err != nil && !placed {
					break
				} else if err != nil {
					continue
				}
				if err := check(f, next, p); err != nil {
					t.Fatalf("%s\n%+v\n%v", input, *p, err)
				}
				r, placed = next, true
				adopt(r, p)
				if !healthy(p) {
					continue
				}
				if guests, links := moves(r, Mend(f, r)); guests+links > 0 {
					t.Fatalf("%s\n%+v\nmoved again for no reason", input, *p)
				}
			}
		}
	})
}

// On small cases, all that fits is accepted, and as few switches move as can be.
func TestAgainstExhaustiveSearch(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		for range 4 {
			f := drawFabric(t, 4)
			r := drawRequest(t, f, 3)
			p, err := Embed(f, r)
			if _, fits := fewestMoves(f, r); fits != (err == nil) {
				t.Fatalf("%+v\n%+v\nfits: %v, but the answer is %v", *f, *r, fits, err)
			} else if !fits {
				continue
			}
			adopt(r, p)
			if pick(t, true, false) {
				harm(t, f)
				p = Mend(f, r)
			} else {
				alter(t, r)
				p, err = Embed(f, r)
			}
			least, fits := fewestMoves(f, r)
			if fits != (err == nil && healthy(p)) {
				t.Fatalf("%+v\n%+v\nfits: %v, but the answer is %+v, %v", *f, *r, fits, p, err)
			} else if !fits {
				continue
			}
			if moved, _ := moves(r, p); moved != least {
				t.Fatalf("%+v\n%+v\n%+v\nmoved %d, and %d would do", *f, *r, *p, moved, least)
			}
		}
	})
}

// fewestMoves tries every placement without a problem in which endpoints keep their hosts.
func fewestMoves(f *Fabric, r *Request) (least int, fits bool) {
	p := &Placement{make([]Placed, len(r.Nodes)), make([]Routed, len(r.Links))}
	valid := func(links int) bool {
		return check(f, &Request{r.Spread, r.Nodes, r.Links[:links]}, &Placement{p.Nodes, p.Links[:links]}) == nil
	}
	var route func(i int) bool
	route = func(i int) bool {
		if i == len(r.Links) {
			return true
		}
		l := r.Links[i]
		var walk func(path Path) bool
		walk = func(path Path) bool {
			at := path.Nodes[len(path.Nodes)-1]
			p.Links[i] = Routed{Path: path, Kept: slices.Equal(path.Nodes, l.Was.Nodes) && slices.Equal(path.Links, l.Was.Links)}
			if to := p.Nodes[l.Ends[1]].On; (to == 0 || to == at) && valid(i+1) && route(i+1) {
				return true
			}
			step := func(to, link int64) bool {
				return !slices.Contains(path.Nodes, to) && walk(Path{slices.Concat(path.Nodes, []int64{to}), slices.Concat(path.Links, []int64{link})})
			}
			return slices.ContainsFunc(f.Nodes, func(n PhysNode) bool { return n.Underlay && step(n.ID, 0) }) ||
				slices.ContainsFunc(f.Links, func(e PhysLink) bool { return slices.Contains(e.Ends[:], at) && step(e.Ends[0]+e.Ends[1]-at, e.ID) })
		}
		if p.Links[i] = (Routed{}); valid(i + 1) {
			return route(i + 1)
		}
		from := p.Nodes[l.Ends[0]].On
		return slices.ContainsFunc(f.Nodes, func(n PhysNode) bool { return (from == 0 || from == n.ID) && walk(Path{Nodes: []int64{n.ID}}) })
	}
	var place func(i, moved int)
	place = func(i, moved int) {
		if fits && moved >= least {
			return
		}
		if i == len(r.Nodes) {
			if valid(0) && route(0) {
				least, fits = moved, true
			}
			return
		}
		v := r.Nodes[i]
		if v.Fixed != 0 || v.Kind == Distributed || v.Kind == Endpoint && (v.Cores == 0 || v.Was != 0) {
			p.Nodes[i].On = max(v.Fixed, v.Was)
			place(i+1, moved)
			return
		}
		for _, n := range f.Nodes {
			if p.Nodes[i].On = n.ID; v.Was != 0 && v.Was != n.ID {
				place(i+1, moved+1)
			} else {
				place(i+1, moved)
			}
		}
	}
	place(0, 0)
	return least, fits
}
