package ofswitch

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"

	"github.com/weftnet/weft/datapath/openflow"
	"github.com/weftnet/weft/schema"
)

const certificateAdvice = `give it the files from "weft certificate NODE --out DIR"`

// errHungUp is not worth a line in the log: a load balancer's check does that.
var errHungUp = errors.New("it hung up without a word")

// secure runs the TLS handshake, and returns the switches that the caller may be.
func (s *Server) secure(ctx context.Context, raw net.Conn) (net.Conn, []string, error) {
	secured := tls.Server(raw, s.TLS)
	err := secured.HandshakeContext(ctx)
	if header, ok := errors.AsType[tls.RecordHeaderError](err); ok && header.RecordHeader[1] == 0 { // the type of a hello
		return nil, nil, errors.New("it speaks plain TCP, and this port TLS: point it at ssl:IP:PORT and " + certificateAdvice +
			", or start the controller with --openflow tcp:IP:PORT")
	} else if errors.Is(err, io.EOF) {
		return nil, nil, errHungUp
	} else if err != nil {
		if failed, ok := errors.AsType[*net.OpError](err); ok {
			err = failed.Err
		}
		return nil, nil, fmt.Errorf("the TLS handshake failed (%w): have it use TLS 1.2 or later, and %s", err, certificateAdvice)
	}
	state := secured.ConnectionState()
	names, err := s.Authority.VerifySwitch(&state)
	if err != nil {
		return nil, nil, fmt.Errorf("%w: %s", err, certificateAdvice)
	}
	return secured, names, nil
}

// greet agrees on the version, and returns the switch's features.
func greet(c *conn) (*openflow.FeaturesReply, error) {
	c.send(openflow.NewHello())
	const tlsHandshake = 0x16
	switch start, err := c.in.Peek(2); {
	case errors.Is(err, errSilent):
		return nil, errors.New("it has sent no OpenFlow hello")
	case err != nil:
		return nil, errHungUp
	case start[0] == tlsHandshake:
		return nil, errors.New("it speaks TLS, and this port plain TCP: point it at tcp:IP:PORT, or start the controller with --openflow IP:PORT")
	case start[1] != 0:
		return nil, errors.New("it does not speak OpenFlow: this port is only for switches, and agents and clients use that of --listen")
	}
	xid, first, _, err := c.receive()
	if err != nil {
		return nil, err
	}
	if hello := first.(*openflow.Hello); !hello.Agrees() {
		c.answer(xid, &openflow.Error{Code: openflow.ErrIncompatible, Data: []byte("Weft speaks only OpenFlow 1.3")})
		return nil, fmt.Errorf(`it offers OpenFlow %s, and not 1.3: turn that on, as with "ovs-vsctl set bridge BRIDGE protocols=OpenFlow13"`, versions(hello))
	}
	replies, err := c.ask(nil, &openflow.FeaturesRequest{})
	if err != nil {
		return nil, err
	}
	switch features := find[*openflow.FeaturesReply](replies[0]); {
	case features == nil:
		return nil, errors.New("it does not say what its datapath id is")
	case features.AuxiliaryID != 0:
		return nil, errors.New("it opened an auxiliary connection, for which Weft has no use: turn those off")
	default:
		return features, nil
	}
}

func versions(hello *openflow.Hello) string {
	var names []string
	for v := range 32 {
		if len(hello.Bitmap) > 0 && hello.Bitmap[0]&(1<<v) != 0 || len(hello.Bitmap) == 0 && v == int(hello.Version) {
			names = append(names, fmt.Sprint("1.", v-1))
		}
	}
	return strings.Join(names, " and ")
}

// identify returns the declared switch of a datapath id. With TLS, it must be among those certified.
func (s *Server) identify(ctx context.Context, dpid uint64, plain bool, certified []string) (schema.Host, error) {
	node, err := s.Store.Switch(ctx, dpid)
	switch {
	case errors.Is(err, schema.ErrNotFound):
		return node, fmt.Errorf(`no switch is declared with the datapath id %#016x: add {name: NAME, kind: switch, dpid: %[1]d} to the fabric's nodes`, dpid)
	case err == nil && !plain && !slices.Contains(certified, node.Name):
		return node, fmt.Errorf(`its datapath id is that of switch %q, and its certificate is for %q: give it the files from "weft certificate %[1]s --out DIR"`,
			node.Name, strings.Join(certified, ", "))
	}
	return node, err
}
