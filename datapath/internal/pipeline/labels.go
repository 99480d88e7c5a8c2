package pipeline

import "fmt"

const maxLabel = 1<<24 - 1

// listLabels lists the labels that go and come. Those of a pinned switch and its
// ports name nothing.
func (n *Network) listLabels(c *Change) {
	note := func(labels *[]uint32, label uint32, used bool) {
		if used {
			*labels = append(*labels, label)
		}
	}
	for _, p := range c.OldPorts {
		note(&c.OldLabels, p.Label, !p.hasPaths())
	}
	for _, p := range c.NewPorts {
		note(&c.NewLabels, p.Label, !p.hasPaths())
	}
	for _, l := range c.oldLinks {
		note(&c.OldLabels, l.Label, anchored(l))
	}
	for _, l := range c.newLinks {
		note(&c.NewLabels, l.Label, anchored(l))
	}
	for id := range c.oldSwitches {
		note(&c.OldLabels, n.switches[id].floodLabel, len(n.switches[id].nodes) == 0)
	}
	for id, msg := range c.newSwitches {
		if sw := n.switches[id]; sw != nil {
			note(&c.OldLabels, sw.floodLabel, len(sw.nodes) == 0)
		}
		note(&c.NewLabels, msg.FloodLabel, len(msg.Nodes) == 0)
	}
}

// checkLabels sees that each label will name one thing.
func (n *Network) checkLabels(c *Change) error {
	n.listLabels(c)
	taken := map[uint32]bool{}
	for _, label := range c.OldLabels {
		taken[label] = false
	}
	for _, label := range c.NewLabels {
		isTaken, changed := taken[label]
		if !changed {
			_, isTaken = n.labels[label]
		}
		if isTaken || label == 0 || label > maxLabel {
			return fmt.Errorf("label %d is in use twice, or is not between 1 and %d", label, maxLabel)
		}
		taken[label] = true
	}
	return nil
}
