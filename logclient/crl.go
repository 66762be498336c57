package logclient

import (
	"bufio"
	"context"
	"crypto/x509"
	"errors"
	"io"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// PushCRL streams a certificate revocation list, in DER or PEM, to the log. It returns how many
// current certificates the log says it revoked; [Client.Status] has it prove that for any one.
//
// If the log has no certificate from the list's issuer, issuers must lead from that issuer to one
// of the log's roots. Only the CA certificates among them are sent. The call may take 20 minutes.
func (c *Client) PushCRL(ctx context.Context, list io.Reader, issuers []*x509.Certificate) (revoked int, err error) {
	var ders [][]byte
	for _, cert := range issuers {
		if cert.IsCA {
			ders = append(ders, cert.Raw)
		}
	}
	// Only the list is sent, whatever else its file holds.
	der := bufio.NewReader(crl.DER(list))
	if _, err := der.Peek(1); err != nil {
		return 0, badList(err)
	}
	receipt, err := c.api.PushCRL(ctx, der, ders)
	if err != nil {
		return 0, badList(err)
	}
	return receipt.Revoked, nil
}

func badList(err error) error {
	switch {
	case errors.Is(err, crl.ErrTooLarge):
		return &Error{Code: string(refusal.TooLarge), Message: err.Error()}
	case errors.Is(err, crl.ErrMalformed):
		return &Error{Code: string(refusal.BadCRL), Message: err.Error()}
	}
	return public(err)
}
