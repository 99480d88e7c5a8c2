package ofswitch

import (
	"testing"
	"time"
)

// newer compares as a switch does.
func newer(a, b generation) bool { return int64(a-b) > 0 }

func TestALaterClaimOutranksEveryBeat(t *testing.T) {
	for _, start := range []generation{0, 12345, 1<<63 - 1, ^generation(0)} {
		low, high := start.claimedBy(3), start.claimedBy(4)
		if !newer(low, start) || low.holder() != 3 || !newer(high, low+1<<beatBits-1) || !newer(high.claimedBy(1), high+1<<beatBits-1) {
			t.Errorf("after %#x, the claims are %#x and %#x", start, low, high)
		}
		if last := low + 1<<beatBits - 1; last.beat().holder() != 3 || !newer(last.beat(), last) {
			t.Errorf("the beat after %#x is %#x", last, last.beat())
		}
	}
}

func TestAStandbyClaimsOnlyAVacancy(t *testing.T) {
	// Each is a look a second: the master beats (b), has a session (s), has left the
	// cluster (l), or is a new one (n). Only the last look finds a vacancy.
	for name, looks := range map[string][]string{
		"there is no master":             {"l"},
		"the master closes its session":  {"bs", "bs", ""},
		"a session outlasts its master":  {"bs", "sl", "sl", "sl", "sl", "l"},
		"it cannot be reached, and dies": {"b", "b", "b", "b", "b", "b", "", "", ""},
		"another has claimed first":      {"bs", "n", "b", "bs", ""},
	} {
		var w watch
		g, now := generation(0).claimedBy(2), time.Now()
		for i, look := range looks {
			has := map[rune]bool{}
			for _, letter := range look {
				has[letter] = true
			}
			if has['b'] {
				g = g.beat()
			} else if has['n'] {
				g = g.claimedBy(3)
			}
			if got := w.vacant(now.Add(time.Duration(i)*time.Second), g, !has['l'], has['s']); got != (i == len(looks)-1) {
				t.Errorf("%s: look %d gave %v", name, i, got)
			}
		}
	}
}
