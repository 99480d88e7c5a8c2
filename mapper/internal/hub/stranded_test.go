package hub

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/weftnet/weft/schema"
)

func (s *fakeStore) FailBackends(_ context.Context, network int64, ports []int64) (failed []schema.BackendID, err error) {
	if err := s.note("fail", network, ports); err != nil {
		return nil, err
	}
	for _, port := range ports {
		failed = append(failed, schema.BackendID{Balancer: "web", PortID: port})
	}
	return failed, nil
}

func withStranded(t *testing.T, test func(*eventRig)) {
	withEvents(t, func(r *eventRig) {
		go r.repeat(r.Context(), "failing backends", r.failStranded)
		test(r)
	})
}

func (r *eventRig) declareDown(hosts ...int64) {
	down := map[int64]string{}
	for _, id := range hosts {
		down[id] = "it is gone"
	}
	r.SetDown(down)
	pass(0)
}

func TestABackendIsUnhealthyWhileItsHostIsDown(t *testing.T) {
	withStranded(t, func(r *eventRig) {
		n := served()
		n.Endpoints[0].Host = "h1"
		r.ready(n)
		r.hosts[1].Close()
		pass(time.Hour)
		r.equal(r.news(), "") // only the declaration counts

		r.fail(errors.New("the database is away"))
		r.declareDown(1)
		r.equal(r.news(), "fail 1 [11]")
		r.fail(nil)
		pass(time.Minute)
		r.equal(r.news(), "fail 1 [11]\n"+`balancer web: backend e1 is unhealthy: host "h1" is down: it is gone`)

		n = served()
		n.LoadBalancers[0].Backends[0].Unhealthy = true
		r.connect(1)
		r.ready(n)
		r.send(health(11, "web", true)) // as from a host that flaps, and is held down
		r.declareDown()
		r.equal(r.news(), "")
		r.send(health(11, "web", true))
		r.equal(r.news(), "1 web 11 true\nbalancer web: backend e1 is healthy")
	})
}

func TestOnlyWhatIsCheckedFailsWithItsHost(t *testing.T) {
	withStranded(t, func(r *eventRig) {
		n := served()
		n.LoadBalancers[0].Health = nil
		r.ready(n)
		r.declareDown(1, 2)
		r.equal([]any{r.news(), len(r.stranded.checked)}, []any{"", 0})

		n = served()
		n.Endpoints[0].IPs = nil // no probe could bring it back
		r.ready(n)
		r.equal(r.calls, []string{"fail 1 [12]\n"})

		r.drop(r.networks[1])
		r.equal(len(r.stranded.checked), 0)
	})
}
