package cache

import (
	"unsafe"

	"github.com/weftnet/weft/schema"
)

// A key names a lookup or, without one, a network.
type key struct {
	network int64
	lookup  schema.Lookup
}

func (k key) isNetwork() bool { return k.lookup == schema.Lookup{} }

// An entry is what a key stood for at a basis. It never changes.
type entry struct {
	key      key
	basis    schema.Basis
	network  *schema.Network
	mappings []schema.Mapping
}

func networkEntry(id schema.Identity, n *schema.Network) *entry {
	return &entry{key: key{network: n.ID}, basis: schema.Basis{Identity: id, NetworkID: n.ID, Position: n.Position}, network: n}
}

// lasting says whether the entry may be kept.
func (e *entry) lasting() bool { return e.basis != schema.Basis{} }

// entryBytes is what an entry takes without its contents, with its place in a map and a list.
const entryBytes = 384

// size estimates the memory that the entry keeps in use.
func (e *entry) size() int {
	size := entryBytes + len(e.key.lookup.Name) + bytesOf(e.mappings)
	for i := range e.mappings {
		size += len(e.mappings[i].Interface) + len(e.mappings[i].Scope)
	}
	n := e.network
	if n == nil {
		return size
	}
	size += int(unsafe.Sizeof(*n)) + len(n.Tenant) + len(n.Name) + len(n.App) + len(n.PluginDigest) + len(n.Problem) +
		bytesOf(n.Switches) + bytesOf(n.Links) + bytesOf(n.Endpoints) + bytesOf(n.Holders)
	for i := range n.Switches {
		size += len(n.Switches[i].Name) + bytesOf(n.Switches[i].Subnets)
		if node := n.Switches[i].Node; node != nil {
			size += int(unsafe.Sizeof(*node)) + len(node.Name)
		}
	}
	for i := range n.Links {
		size += len(n.Links[i].Ends[0].Switch) + len(n.Links[i].Ends[1].Switch) + pathBytes(n.Links[i].Path)
	}
	for i := range n.Endpoints {
		p := &n.Endpoints[i]
		size += len(p.Name) + len(p.Switch) + len(p.Host) + len(p.Interface) + bytesOf(p.IPs) + pathBytes(p.Path)
	}
	for i := range n.Holders {
		size += len(n.Holders[i].Name) + len(n.Holders[i].KeyFingerprint)
	}
	return size
}

func pathBytes(p *schema.Path) int {
	if p == nil {
		return 0
	}
	size := int(unsafe.Sizeof(*p)) + len(p.Broken) + bytesOf(p.Stops) + bytesOf(p.Hops)
	for _, s := range p.Stops {
		size += len(s.Name) + len(s.Kind)
	}
	for _, h := range p.Hops {
		size += len(h.Ports[0]) + len(h.Ports[1])
	}
	return size
}

func bytesOf[T any](s []T) int {
	var item T
	return cap(s) * int(unsafe.Sizeof(item))
}
