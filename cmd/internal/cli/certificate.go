package cli

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/weftnet/weft/mapper/api"
)

// Certificate makes a key, has it signed for some switches, and writes it into a
// folder with the certificate and the authority's.
func (c *Client) Certificate(ctx context.Context, switches []string, dir string) error {
	dir, err := filepath.Abs(dir) // the switch reads the files from another working directory
	if err != nil {
		return err
	}
	paths := []string{filepath.Join(dir, "key.pem"), filepath.Join(dir, "cert.pem"), filepath.Join(dir, "ca.pem")}
	for _, path := range paths {
		if _, err := os.Lstat(path); err == nil {
			return fmt.Errorf("%s exists, and may be in use: delete it, or give --out another folder", path)
		}
	}
	key, request, err := newKey()
	if err != nil {
		return err
	}
	signed, err := c.api.Certificate(ctx, api.CertificateRequest{Switches: switches, Request: request})
	if err != nil {
		return err
	}
	err = os.MkdirAll(dir, 0o755)
	if err == nil {
		err = errors.Join(os.WriteFile(paths[0], key, 0o600),
			os.WriteFile(paths[1], []byte(signed.Certificate), 0o644), os.WriteFile(paths[2], []byte(signed.Authority), 0o644))
	}
	if err != nil {
		return fmt.Errorf("%w: give --out a folder that you can write to", err)
	}
	var p page
	p.line("made a key and a certificate for %s; on Open vSwitch, use them with", strings.Join(switches, ", "))
	p.line("  ovs-vsctl set-ssl %s", strings.Join(paths, " "))
	return p.writeTo(c.out)
}

// newKey returns a private key as PEM, and a certificate request for it.
func newKey() (encoded, request []byte, err error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, nil, err
	}
	request, err = x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{}, key)
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), request, err
}
