package main

import (
	"crypto/tls"
	"os"
	"path/filepath"
	"testing"
)

func TestCertificate(t *testing.T) {
	s := shell{t, t.TempDir()}
	s.expect("controller --state state --listen 127.0.0.1:0 --openflow udp:127.0.0.1:0", "", 1, "", `.*is not IP:PORT for TLS, or tcp:IP:PORT.*`)
	s.expect("controller --state state --listen 127.0.0.1:0 --cache-size 64", "", 1, "", `.*--cache-size must be 0, or .*`)
	defer s.startController("--openflow 127.0.0.1:0 --cache-size 0")(os.Interrupt)
	s.expect("get caches", "", 0, `.*process +- +off.*`, "")
	s.expect("apply -f -", "fabric: {nodes: [{name: n1, kind: switch, dpid: 1}]}", 0, ".*", "")
	s.expect("certificate n1", "", 1, "", `.*--out DIR is missing.*`)
	s.expect("certificate n1 n2 --out keys", "", 1, "", `.*the fabric has no switch "n2".*`)
	s.expect("certificate n1 --out keys", "", 0, `.*ovs-vsctl set-ssl /\S+/key.pem /\S+/cert.pem /\S+/ca.pem\n`, "")
	s.expect("certificate n1 --out keys", "", 1, "", `.*key.pem exists.*`)

	key := filepath.Join(s.dir, "keys", "key.pem")
	if _, err := tls.LoadX509KeyPair(filepath.Join(s.dir, "keys", "cert.pem"), key); err != nil {
		t.Fatal(err)
	}
	if info, err := os.Stat(key); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the key is %v, %v", info, err)
	}
}
