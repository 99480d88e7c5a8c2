// Package identity is the cluster's certificate authority and its tokens. Both
// live in the database, so that any controller on it can serve any client.
package identity

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"time"

	"github.com/weftnet/weft/datapath/trust"
	"github.com/weftnet/weft/schema"
)

const (
	// Certificates last as long as the authority. What shuts a host out is the
	// database, which every session is checked against.
	lifetimeYears = 50
	// They start this early, for machines whose clocks are behind.
	backdate = 365 * 24 * time.Hour
)

// An Authority signs the certificates of controllers, hosts and switches.
type Authority struct {
	store  *schema.Store
	cert   *x509.Certificate
	key    crypto.PrivateKey
	roots  *x509.CertPool
	keyPEM []byte
}

// Load returns the database's authority, and makes it if there is none.
func Load(ctx context.Context, store *schema.Store) (*Authority, error) {
	stored, err := store.Authority(ctx, newAuthority)
	if err != nil {
		return nil, fmt.Errorf("loading the certificate authority: %w", err)
	}
	pair, err := tls.X509KeyPair(stored.CertPEM, stored.KeyPEM)
	if err != nil {
		return nil, fmt.Errorf("the certificate authority in the database is damaged (%w): restore the database from a backup", err)
	}
	a := &Authority{store: store, cert: pair.Leaf, key: pair.PrivateKey, keyPEM: stored.KeyPEM, roots: x509.NewCertPool()}
	a.roots.AddCert(a.cert)
	return a, nil
}

func newAuthority() (schema.Authority, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return schema.Authority{}, err
	}
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: "Weft certificate authority"},
		NotBefore: time.Now().Add(-backdate), NotAfter: time.Now().AddDate(lifetimeYears, 0, 0),
		IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign,
	}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return schema.Authority{}, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return schema.Authority{
		CertPEM: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}),
		KeyPEM:  pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}),
	}, err
}

// Secret returns a key for one purpose, which all of the cluster's controllers share.
func (a *Authority) Secret(purpose string) []byte {
	mac := hmac.New(sha256.New, a.keyPEM)
	mac.Write([]byte(purpose))
	return mac.Sum(nil)
}

// sign returns a certificate that is good for one use only, so that a host
// cannot pose as a controller.
func (a *Authority) sign(name pkix.Name, key crypto.PublicKey, use x509.ExtKeyUsage) ([]byte, error) {
	return x509.CreateCertificate(rand.Reader, &x509.Certificate{
		Subject:   name,
		NotBefore: a.cert.NotBefore, NotAfter: a.cert.NotAfter,
		BasicConstraintsValid: true, KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{use},
	}, a.cert, key, a.key)
}

// TLSConfigs returns a controller's configurations for serving and for calling
// other controllers, with a key that exists only in memory. The first leaves
// clients' certificates to VerifyHost and VerifyController, so that a host with a
// bad one can be told why.
func (a *Authority) TLSConfigs() (server, client *tls.Config, err error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	leaf, err := a.sign(pkix.Name{CommonName: "Weft controller"}, key.Public(), x509.ExtKeyUsageServerAuth)
	if err != nil {
		return nil, nil, err
	}
	own := []tls.Certificate{{Certificate: [][]byte{leaf, a.cert.Raw}, PrivateKey: key}}
	client = trust.Token{Authority: sha256.Sum256(a.cert.Raw)}.TLSConfig()
	client.Certificates = own
	return &tls.Config{MinVersion: tls.VersionTLS13, Certificates: own, ClientAuth: tls.RequestClientCert, SessionTicketsDisabled: true}, client, nil
}

// VerifyController says why the other end of a connection is not a controller of
// this cluster. Only those have certificates for serving.
func (a *Authority) VerifyController(state *tls.ConnectionState) error {
	if len(state.PeerCertificates) == 0 {
		return errors.New("it has no certificate")
	}
	_, err := state.PeerCertificates[0].Verify(x509.VerifyOptions{Roots: a.roots, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}})
	return err
}

// Why a host is refused.
var (
	ErrBadRequest  = errors.New("the certificate request is not valid")
	ErrNotEnrolled = errors.New("the host has no certificate that this cluster knows: enrol with the host token")
)

// signRequest returns a client's certificate for the key in a request.
func (a *Authority) signRequest(name pkix.Name, request []byte) (der []byte, err error) {
	csr, err := x509.ParseCertificateRequest(request)
	if err == nil {
		err = csr.CheckSignature()
	}
	if err == nil {
		der, err = a.sign(name, csr.PublicKey, x509.ExtKeyUsageClientAuth)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrBadRequest, err)
	}
	return der, nil
}

// Enrol binds a valid name to the key in a certificate request, unless it is
// bound to another, and returns the host's certificate.
func (a *Authority) Enrol(ctx context.Context, name string, request []byte) ([]byte, error) {
	der, err := a.signRequest(pkix.Name{CommonName: name}, request)
	if err != nil {
		return nil, err
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	if _, err := a.store.EnrolHost(ctx, name, digest(cert.RawSubjectPublicKeyInfo)); err != nil {
		return nil, err
	}
	return der, nil
}

// VerifyHost returns the host at the other end of a connection. The error is
// ErrNotEnrolled, a [schema.KeyMismatchError] or the database's.
func (a *Authority) VerifyHost(ctx context.Context, state *tls.ConnectionState) (schema.Host, error) {
	if state == nil || len(state.PeerCertificates) == 0 {
		return schema.Host{}, ErrNotEnrolled
	}
	cert := state.PeerCertificates[0]
	if _, err := cert.Verify(x509.VerifyOptions{Roots: a.roots, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}); err != nil {
		return schema.Host{}, fmt.Errorf("%w (%w)", ErrNotEnrolled, err)
	}
	if cert.Subject.CommonName == switchCommonName {
		return schema.Host{}, fmt.Errorf("%w (this one is a switch's)", ErrNotEnrolled)
	}
	host, err := a.store.Host(ctx, cert.Subject.CommonName)
	switch {
	case err != nil && !errors.Is(err, schema.ErrNotFound):
		return schema.Host{}, err
	case host.KeyFingerprint == "":
		return schema.Host{}, ErrNotEnrolled
	case host.KeyFingerprint != digest(cert.RawSubjectPublicKeyInfo):
		return schema.Host{}, &schema.KeyMismatchError{Host: host.Name}
	}
	return host, nil
}

func digest(b []byte) string {
	sum := sha256.Sum256(b)
	return hex.EncodeToString(sum[:])
}
