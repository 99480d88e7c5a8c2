package schema

import (
	"cmp"
	"fmt"
	"slices"
)

// freeBlocks returns up to count blocks that overlap none of taken, lowest first. It sorts taken.
func (s *SourceNAT) freeBlocks(taken []PortRange, count int) (free []PortRange) {
	slices.SortFunc(taken, comparePorts)
	next := int(s.Ports.First)
	fillTo := func(end int) {
		for ; len(free) < count && next+s.Block <= min(end, int(s.Ports.Last)+1); next += s.Block {
			free = append(free, PortRange{uint16(next), uint16(next + s.Block - 1)})
		}
	}
	for _, block := range taken {
		fillTo(int(block.First))
		next = max(next, int(block.Last)+1)
	}
	fillTo(1 << 16)
	return free
}

func comparePorts(a, b PortRange) int { return cmp.Compare(a.First, b.First) }

func (s *SourceNAT) fits(block PortRange) bool {
	return block.First >= s.Ports.First && block.Last <= s.Ports.Last && int(block.Last)-int(block.First)+1 == s.Block
}

// dealBlocks leaves each port of a source NAT the blocks that still fit, and gives one to each that has none.
func (p *plan) dealBlocks(problems *Problems) {
	if len(p.doc.SourceNATs) == 0 {
		return
	}
	names, had := map[int64]string{}, map[partKey][]PortRange{}
	for _, s := range p.old.services.sourceNATs {
		names[s.id] = s.is.name
	}
	for _, b := range p.old.services.blocks {
		key := partKey{number: b.is.portID, text: names[b.is.natID]}
		had[key] = append(had[key], b.is.PortRange)
	}
	members := map[string][]*endpointPlan{}
	for _, e := range p.endpoints {
		if e.Services != nil && e.Services.SourceNAT != "" {
			members[e.Services.SourceNAT] = append(members[e.Services.SourceNAT], e)
		}
	}
	for _, spec := range p.doc.SourceNATs {
		s, ports := spec.published(), members[spec.Name]
		// A document and the rows list ports in different orders, and must deal alike.
		slices.SortFunc(ports, func(a, b *endpointPlan) int { return PortRef{a.Name, a.Number}.compare(PortRef{b.Name, b.Number}) })
		blocks := make([][]PortRange, len(ports))
		for i, e := range ports {
			blocks[i] = slices.Clone(had[partKey{number: e.PortID, text: s.Name}])
		}
		if !s.deal(blocks) {
			problems.about(p.doc, spec.Source, sourceNATKind, s.Name).add("ports",
				"ports %s have no room for a block of %d for each of its %d endpoints: widen them, or make the blocks smaller", s.Ports, s.Block, len(ports))
			continue
		}
		for i, e := range ports {
			if lost := without(had[partKey{number: e.PortID, text: s.Name}], blocks[i]); len(lost) > 0 {
				e.lostBlocks = []string{fmt.Sprint("loses NAT ports ", list(lost))}
			}
			slices.SortFunc(blocks[i], comparePorts)
			e.Services.NATPorts = blocks[i]
		}
	}
}

// deal takes the blocks of each port, oldest first, and says whether each then has one.
// Where none is free, the port with the most gives up its newest.
func (s *SourceNAT) deal(blocks [][]PortRange) bool {
	if len(blocks)*s.Block > int(s.Ports.Last)-int(s.Ports.First)+1 {
		return false
	}
	var taken []PortRange
	var waiting []int
	for i, had := range blocks {
		had = slices.DeleteFunc(had, func(b PortRange) bool { return !s.fits(b) })
		if s.MaxBlocks > 0 {
			had = had[:min(len(had), s.MaxBlocks)]
		}
		if blocks[i], taken = had, append(taken, had...); len(had) == 0 {
			waiting = append(waiting, i)
		}
	}
	free := s.freeBlocks(taken, len(waiting))
	for level := longest(blocks); level > 1 && len(free) < len(waiting); level-- {
		for i, had := range blocks {
			if len(had) == level && len(free) < len(waiting) {
				blocks[i], free = had[:level-1], append(free, had[level-1])
			}
		}
	}
	if len(free) < len(waiting) { // the range has changed, and the gaps that this left are too small
		for i, block := range s.freeBlocks(nil, len(blocks)) {
			blocks[i] = []PortRange{block}
		}
		return true
	}
	for i, port := range waiting {
		blocks[port] = []PortRange{free[i]}
	}
	return true
}

func longest(lists [][]PortRange) (length int) {
	for _, l := range lists {
		length = max(length, len(l))
	}
	return length
}

// writeBlocks takes the ids of the source NATs.
func (w *partWriter) writeBlocks(p *plan, nats map[partKey]int64) {
	var blocks []blockRow
	for _, e := range p.endpoints {
		for i := 0; e.Services != nil && i < len(e.Services.NATPorts); i++ {
			blocks = append(blocks, blockRow{nats[partKey{text: e.Services.SourceNAT}], e.PortID, e.Services.NATPorts[i]})
		}
	}
	blockTable.write(w, p.old.services.blocks, blocks)
}

// completeBlocks is writeBlocks for a plan that was made from the rows.
func (t *tx) completeBlocks(p *plan) {
	if len(p.old.services.sourceNATs) == 0 {
		return
	}
	nats := map[partKey]int64{}
	for _, s := range p.old.services.sourceNATs {
		nats[sourceNATTable.key(s.is)] = s.id
	}
	(&partWriter{tx: t, networkID: p.old.ID}).writeBlocks(p, nats)
}
