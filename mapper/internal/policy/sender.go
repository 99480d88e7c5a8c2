package policy

// A Sender is a port about which its host has sent an event.
type Sender struct {
	Port, Host int64
	Name       string // of its endpoint, with the port's number if it has several
	plan       *plan
}

// Sender returns a port, if it has anything that can cause events.
func (p *Policy) Sender(port int64) (_ Sender, ok bool) {
	placed, listed := p.orEmpty().ports[port]
	if !listed {
		return Sender{plan: barePort.plan}, false
	}
	return Sender{port, placed.host, placed.name, placed.plan}, true
}

// Healthy returns what a balancer takes the port to be, if it checks it.
func (s Sender) Healthy(balancer string) (healthy, checked bool) {
	for _, c := range s.plan.checks {
		if c.balancer == balancer {
			return c.healthy, true
		}
	}
	return false, false
}

// SourceNAT returns the name of the port's, and how many ports it has of it.
func (s Sender) SourceNAT() (name string, ports int, ok bool) {
	if s.plan.sourceNAT == nil {
		return "", 0, false
	}
	for _, block := range s.plan.services.NATPorts {
		ports += int(block.Last) - int(block.First) + 1
	}
	return s.plan.sourceNAT.Name, ports, true
}

// Table finds a table of the port's layers by the hosts' name for it.
func (s Sender) Table(name string) (layer, owner, table string, found bool) {
	for _, o := range s.plan.owned {
		for _, table := range o.tables {
			if Owned(o.name, table) == name {
				return o.name, o.owner, table, true
			}
		}
	}
	return "", "", "", false
}
