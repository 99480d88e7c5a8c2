package agent

import "sync"

// maxLane is how much of a network's work may wait before its packet-outs are
// dropped. A controller has few updates unacknowledged, so those need no bound.
const maxLane = 1024

// cablingLane is for what concerns no network.
const cablingLane = -1

// lanes run each network's work in order, and different networks' side by side,
// so that a tenant with many rules or flows holds up no other.
type lanes struct {
	mu      sync.Mutex
	queues  map[int64][]func() // a network has one while its goroutine runs
	running sync.WaitGroup
}

func (l *lanes) add(network int64, work func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.queues == nil {
		l.queues = map[int64][]func(){}
	}
	queue, running := l.queues[network]
	if l.queues[network] = append(queue, work); !running {
		l.running.Go(func() {
			for work := l.next(network); work != nil; work = l.next(network) {
				work()
			}
		})
	}
}

func (l *lanes) next(network int64) (work func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	queue := l.queues[network]
	if len(queue) == 0 {
		delete(l.queues, network)
		return nil
	}
	work, queue[0], l.queues[network] = queue[0], nil, queue[1:]
	return work
}

func (l *lanes) length(network int64) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.queues[network])
}

// wait returns once all work is done.
func (l *lanes) wait() { l.running.Wait() }
