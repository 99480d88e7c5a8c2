package mapper_test

import (
	"crypto/ecdsa"
	"crypto/tls"
	"io"
	"net"
	"strings"
	"testing"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/mapper/internal/ovstest"
	"github.com/weftnet/weft/mapper/internal/relay/peerproto"
)

func TestSwitchesAreAdmittedOrToldWhyNot(t *testing.T) {
	t.Parallel()
	ovs := ovstest.Start(t)
	r, plain := newRig(t, "127.0.0.1:0"), newRig(t, "tcp:127.0.0.1:0")
	const others = "{name: n2, kind: switch, dpid: 2}, {name: n3, kind: switch, dpid: 3}"
	r.apply("fabric: {nodes: [{name: n1, kind: switch, dpid: 1}, " + others + "]}")
	ovs.Run("ovs-vsctl", append([]string{"set-ssl"}, r.certify("n1", "n3")...)...)
	secure := r.openFlow()
	address := strings.TrimPrefix(secure, "ssl:")

	// Callers that say nothing keep nobody out.
	for range 300 {
		conn, err := net.Dial("tcp", address)
		check(t, err)
		defer conn.Close()
	}
	n1, n2, n3 := ovs.Bridge("n1", 1), ovs.Bridge("n2", 2), ovs.Bridge("n3", 3)
	n1.SetController(secure)
	n2.SetController(secure, "tcp:"+address, "ssl:"+strings.TrimPrefix(plain.openFlow(), "tcp:"))
	ovs.Run("ovs-vsctl", "set", "bridge", "n3", "protocols=OpenFlow10,OpenFlow14")
	n3.SetController(secure)
	ovs.Bridge("stranger", 17).SetController(secure)

	r.awaitLog(`its datapath id is that of switch "n2", and its certificate is for "n1, n3": give it the files from "weft certificate n2 --out DIR"`)
	r.awaitLog("it speaks plain TCP, and this port TLS: point it at ssl:IP:PORT")
	plain.awaitLog("it speaks TLS, and this port plain TCP")
	r.awaitLog("it offers OpenFlow 1.0 and 1.4, and not 1.3: turn that on")
	r.awaitLog("datapath id 0x0000000000000011: add {name: NAME, kind: switch, dpid: 17}")
	eventually(t, "n1 is connected", func() bool { return r.node("n1").Connected })
	if n := r.node("n1"); n.State != api.StateUp || n.Plain || r.node("n2").Connected || r.node("n3").Connected {
		t.Errorf("the nodes are %+v, %+v and %+v", n, r.node("n2"), r.node("n3"))
	}

	r.apply("fabric: {nodes: [" + others + "]}")
	r.awaitLog(`msg="switch disconnected" switch=n1`)
	r.awaitLog("dpid: 1}")
	// By now the others have called again too.
	if n := r.log.count("dpid: 17}"); n != 1 {
		t.Errorf("the log has %d lines on one stranger", n)
	}
}

func TestCertificatesAreGoodForOneThing(t *testing.T) {
	t.Parallel()
	r, other := newRig(t, "tls:127.0.0.1:0"), newRig(t, "127.0.0.1:0")
	r.apply(oneSwitch)
	other.apply(oneSwitch)
	load := func(files []string) tls.Certificate {
		pair, err := tls.LoadX509KeyPair(files[1], files[0])
		check(t, err)
		return pair
	}
	configWith := func(certificates ...tls.Certificate) *tls.Config {
		config := r.token(mapper.AdminTokenFile).TLSConfig()
		config.Certificates = certificates
		return config
	}
	h1, own := r.join(1), load(r.certify("n1"))
	for want, config := range map[string]*tls.Config{
		"it has no certificate: give it the files": configWith(),
		"its certificate is not from this cluster": configWith(load(other.certify("n1"))),
		`its certificate is that of host "h1"`:     h1.tlsConfig(),
	} {
		conn, err := tls.Dial("tcp", strings.TrimPrefix(r.openFlow(), "ssl:"), config)
		check(t, err)
		if said, _ := io.ReadAll(conn); len(said) > 0 {
			t.Errorf("although %s, it was told %x", want, said)
		}
		_ = conn.Close()
		r.awaitLog(want)
	}

	asHost := r.newHost(2)
	asHost.key, asHost.cert = own.PrivateKey.(*ecdsa.PrivateKey), own.Certificate[0]
	if err := asHost.connect(); err == nil || !strings.Contains(err.Error(), "a switch's") {
		t.Errorf("a host's session with a switch's certificate gave %v", err)
	}
	conn, err := hostproto.Dial(t.Context(), r.address, peerproto.Protocol, configWith(own), hostproto.Limits{})
	check(t, err)
	defer conn.Close()
	r.awaitLog("refused a caller that is no controller of this cluster")

	for name, want := range map[string]string{"h1": "is not a switch with a dpid", "n9": `has no switch "n9"`, "n1": "request is not valid"} {
		_, err := r.admin.Certificate(t.Context(), api.CertificateRequest{Switches: []string{name}, Request: []byte("junk")})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("a certificate for %s gave %v", name, err)
		}
	}
}

func TestAnotherClustersSwitchIsLeftAlone(t *testing.T) {
	t.Parallel()
	r, b := runningRig(t)
	before := entries(b)
	other := newRig(t, "tcp:127.0.0.1:0")
	other.apply(oneSwitch)
	b.SetController(r.openFlow(), other.openFlow())
	other.awaitLog(`msg="not driving a switch" switch=n1`)
	r.awaitForwarding(b)
	if after := entries(b); after != before || other.node("n1").Connected || other.log.count("database") == 0 || r.log.count("switch disconnected") > 0 {
		t.Errorf("the switch had\n%s\nand has\n%s", before, after)
	}
}
