package fabric

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"time"
)

// An LLDP frame (IEEE 802.1AB) is a run of TLVs, each with a type of 7 bits and a length
// of 9. Ours has the three that every frame begins with, for other equipment to read,
// and then one of our own, which ends with an HMAC of all the TLVs up to there.
const (
	etherTypeLLDP = 0x88cc
	headerBytes   = 14

	tlvEnd, tlvChassis, tlvPort, tlvTTL, tlvOrganisation = 0, 1, 2, 3, 127

	chassisLocallyAssigned = 7
	portInterfaceName      = 5
	ttlSeconds             = 4

	// Our TLV has the organisation, the node's id, the port's number, the time, flags and the HMAC.
	ownBytes = len(organisation) + 8 + 4 + 8 + 1 + macBytes
	macBytes = 16
	flagAsk  = 1

	nearestBridge = "\x01\x80\xc2\x00\x00\x0e"
	organisation  = "\x02wf\x01" // locally administered, in place of an OUI; then a subtype
)

// A probe says where and when it was sent.
type probe struct {
	node int64
	port portID
	sent time.Time
	ask  bool // for a probe in return
}

func (p probe) frame(nodeName string, secret []byte) []byte {
	b := append(make([]byte, 0, 128), nearestBridge...)
	b = binary.BigEndian.AppendUint32(append(b, organisation[:2]...), uint32(p.node))
	b = binary.BigEndian.AppendUint16(b, etherTypeLLDP)
	b = append(append(appendTLV(b, tlvChassis, 1+len(nodeName)), chassisLocallyAssigned), nodeName...)
	b = append(append(appendTLV(b, tlvPort, 1+len(p.port.name)), portInterfaceName), p.port.name...)
	b = binary.BigEndian.AppendUint16(appendTLV(b, tlvTTL, 2), ttlSeconds)

	b = append(appendTLV(b, tlvOrganisation, ownBytes), organisation...)
	b = binary.BigEndian.AppendUint64(b, uint64(p.node))
	b = binary.BigEndian.AppendUint32(b, p.port.number)
	b = binary.BigEndian.AppendUint64(b, uint64(p.sent.UnixNano()))
	if b = append(b, 0); p.ask {
		b[len(b)-1] |= flagAsk
	}
	return appendTLV(append(b, sign(b[headerBytes:], secret)...), tlvEnd, 0)
}

// appendTLV adds a TLV's header.
func appendTLV(b []byte, kind, length int) []byte {
	return binary.BigEndian.AppendUint16(b, uint16(kind<<9|length))
}

func sign(tlvs, secret []byte) []byte {
	mac := hmac.New(sha256.New, secret)
	mac.Write(tlvs)
	return mac.Sum(nil)[:macBytes]
}

// parseProbe reads a frame, if a controller that has the secret made it.
func parseProbe(frame, secret []byte) (p probe, authentic bool) {
	if len(frame) < headerBytes || binary.BigEndian.Uint16(frame[headerBytes-2:]) != etherTypeLLDP {
		return probe{}, false
	}
	var values [4][]byte
	at := headerBytes
	for i, kind := range [...]int{tlvChassis, tlvPort, tlvTTL, tlvOrganisation} {
		if len(frame) < at+2 {
			return probe{}, false
		}
		header := int(binary.BigEndian.Uint16(frame[at:]))
		next := at + 2 + header&0x1ff
		if header>>9 != kind || len(frame) < next {
			return probe{}, false
		}
		values[i], at = frame[at+2:next], next
	}
	own, ours := bytes.CutPrefix(values[3], []byte(organisation))
	if !ours || len(values[3]) != ownBytes || !hmac.Equal(frame[at-macBytes:at], sign(frame[headerBytes:at-macBytes], secret)) {
		return probe{}, false
	}
	return probe{
		node: int64(binary.BigEndian.Uint64(own)),
		port: portID{string(values[1][1:]), binary.BigEndian.Uint32(own[8:])},
		sent: time.Unix(0, int64(binary.BigEndian.Uint64(own[12:]))),
		ask:  own[20]&flagAsk != 0,
	}, true
}
