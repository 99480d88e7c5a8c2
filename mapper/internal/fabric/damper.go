package fabric

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/weftnet/weft/schema"
)

// Each failure adds one to a penalty, which halves in a minute. With a penalty of about
// one there is no hold. With two there is shortestHold, which doubles with each one more.
const (
	halfLife     = time.Minute
	shortestHold = time.Second
	maxPenalty   = 8 // a hold of 64 s

	flapsBefore, flapsAfter = "it flaps (", "), and is held down until it has worked for "
)

// A damper keeps a port or a node that fails often down for a while after it returns.
// Its words are the same before and after the return, so a flap costs no write.
type damper struct {
	penalty float64
	failed  time.Time // when the penalty was that
	cause   string    // of the last failure
	failing bool
	hold    time.Duration
	until   time.Time // when the hold ends, once it has begun
}

// judge takes what is wrong now, or nothing, and returns the problem to show.
func (d *damper) judge(cause string) (problem string) {
	now := time.Now()
	switch {
	case cause != "":
		if !d.failing {
			d.penalty, d.failed = min(d.decayed(now)+1, maxPenalty), now
		}
		if d.cause, d.failing, d.hold = cause, true, holdFor(d.decayed(now)); d.hold == 0 {
			return cause
		}
	case d.failing:
		d.failing, d.until = false, now.Add(d.hold)
		fallthrough
	default:
		if !now.Before(d.until) {
			return ""
		}
	}
	return fmt.Sprint(flapsBefore, d.cause, flapsAfter, d.hold)
}

func (d *damper) decayed(now time.Time) float64 {
	return d.penalty * math.Exp2(-float64(now.Sub(d.failed))/float64(halfLife))
}

func holdFor(penalty float64) time.Duration {
	if penalty < 1.5 {
		return 0
	}
	return shortestHold << (int(math.Round(penalty)) - 2)
}

// adopt goes on from what the store says, and returns the cause in that. A hold
// begins again. What has never worked is not charged for that.
func (d *damper) adopt(stored finding) (cause string) {
	d.cause, d.failing, d.hold, d.until = stored.problem, stored.state != schema.Up, 0, time.Time{}
	rest, flaps := strings.CutPrefix(stored.problem, flapsBefore)
	cause, length, _ := strings.Cut(rest, flapsAfter)
	if hold, err := time.ParseDuration(length); flaps && err == nil && hold >= shortestHold {
		d.penalty, d.failed = min(2+math.Log2(float64(hold/shortestHold)), maxPenalty), time.Now()
		d.cause, d.hold = cause, holdFor(d.penalty)
	}
	return d.cause
}
