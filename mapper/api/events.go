package api

import "time"

// A LayerEvent says that a rule of an owner's layer has looked up an address that its table lacks.
// It comes again for as long as packets do.
type LayerEvent struct {
	Number   uint64    `json:"number"` // counts the events of all the network's layers, from 1
	Time     time.Time `json:"time"`
	Layer    string    `json:"layer"`
	Owner    string    `json:"owner"`
	Table    string    `json:"table"`
	Address  string    `json:"address"`
	Endpoint string    `json:"endpoint"` // whose port has the rule: NAME, or NAME:NUMBER for one port of several
}
