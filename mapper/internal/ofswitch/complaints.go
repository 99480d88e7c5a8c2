package ofswitch

import (
	"errors"
	"log/slog"
	"net"
	"sync"
	"time"
)

// A switch that is refused calls again every few seconds. So in each period a
// complaint is logged once, and only so many different ones.
const (
	complaintPeriod = 5 * time.Minute
	maxComplaints   = 256
)

type complaints struct {
	mu    sync.Mutex
	since time.Time
	said  map[string]bool
}

func (c *complaints) warn(log *slog.Logger, message string, from net.Addr, cause error, more ...any) {
	if failed, ok := cause.(*net.OpError); ok && failed.Source != nil {
		cause = errors.Unwrap(failed) // without the caller's port, which is new each time
	}
	ip, _, _ := net.SplitHostPort(from.String())
	key := message + ip + cause.Error()
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.since) > complaintPeriod {
		c.since, c.said = time.Now(), map[string]bool{}
	}
	if c.said[key] || len(c.said) == maxComplaints {
		return
	}
	log.Warn(message, append(more, "from", ip, "error", cause)...)
	if c.said[key] = true; len(c.said) == maxComplaints {
		log.Warn("too many switches have problems to log them all", "quiet_until", c.since.Add(complaintPeriod))
	}
}
