package api

import (
	"context"
	"net/http"
)

// A CertificateRequest asks for a certificate with which a key can connect as any of
// some declared OpenFlow switches.
type CertificateRequest struct {
	Switches []string `json:"switches" minItems:"1" maxItems:"256"`
	Request  []byte   `json:"request"` // PKCS #10, DER
}

// A Certificate is a switch's, with the authority's that verifies controllers. Both are PEM.
type Certificate struct {
	Certificate string `json:"certificate"`
	Authority   string `json:"authority"`
}

// Certificate has a switch's key signed. Nothing is stored.
func (c *Client) Certificate(ctx context.Context, request CertificateRequest) (signed Certificate, err error) {
	err = c.call(ctx, http.MethodPost, "certificates", request, &signed)
	return signed, err
}
