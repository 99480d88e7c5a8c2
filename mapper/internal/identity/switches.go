package identity

import (
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
)

// switchCommonName marks a switch's certificate, and cannot be a host's name. The
// switches' own names are its organizational units. There may be several, because
// Open vSwitch has one key for all of a machine's bridges.
const switchCommonName = "Weft OpenFlow switch"

// CertifySwitches returns a certificate with which the key in a request can connect as
// any of these switches and do nothing else, and the authority's own. Both are PEM.
func (a *Authority) CertifySwitches(names []string, request []byte) (certificate, authority []byte, err error) {
	der, err := a.signRequest(pkix.Name{CommonName: switchCommonName, OrganizationalUnit: names}, request)
	if err != nil {
		return nil, nil, err
	}
	encode := func(der []byte) []byte { return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}) }
	return encode(der), encode(a.cert.Raw), nil
}

// VerifySwitch returns the names of the switches that the other end of a connection may be.
func (a *Authority) VerifySwitch(state *tls.ConnectionState) ([]string, error) {
	if len(state.PeerCertificates) == 0 {
		return nil, errors.New("it has no certificate")
	}
	cert := state.PeerCertificates[0]
	if _, err := cert.Verify(x509.VerifyOptions{Roots: a.roots, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}); err != nil {
		return nil, fmt.Errorf("its certificate is not from this cluster (%w)", err)
	}
	if cert.Subject.CommonName != switchCommonName {
		return nil, fmt.Errorf("its certificate is that of host %q", cert.Subject.CommonName)
	}
	return cert.Subject.OrganizationalUnit, nil
}
