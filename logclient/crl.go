package logclient

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// PushCRL streams certificate revocation lists, in DER, PEM or PKCS#7, to the log. It returns how
// many current certificates the log says they revoked; [Client.Status] has it prove that for any one.
// If the log refuses one list of several, the others are still sent, and the count is for those.
//
// If the log has no certificate from the list's issuer, issuers must lead from that issuer to one
// of the log's roots. Only the CA certificates among them are sent. Each list may take 20 minutes.
func (c *Client) PushCRL(ctx context.Context, list io.Reader, issuers []*x509.Certificate) (revoked int, err error) {
	ders := chain.Chain(issuers).CAs().Raw()
	// Only the lists are sent, whatever else their file holds. They go one by one, as every log takes them.
	var refusals []error
	var sent int
	err = crl.Split(list, func(der io.Reader) error {
		body := &loan{r: der}
		receipt, err := c.api.PushCRL(ctx, body, ders)
		sent++
		switch code := refusal.CodeOf(err); {
		case err == nil:
			revoked += receipt.Revoked
		case code == refusal.BadCRL, code == refusal.UnknownRoot, code == refusal.BadChain, code == refusal.TooLarge:
			refusals = append(refusals, err)
		default:
			return err
		}
		body.end()
		return nil
	})

	switch {
	case err != nil:
		return revoked, badList(err)
	case len(refusals) == 0:
		return revoked, nil
	case sent == 1:
		return revoked, public(refusals[0])
	}
	return revoked, fmt.Errorf("the log took %d of %d CRLs, which revoked %d certificates; the first refusal: %w",
		sent-len(refusals), sent, revoked, public(refusals[0]))
}

// A loan lends a reader to net/http, which may go on reading after the answer has come.
type loan struct {
	mu sync.Mutex // guards r
	r  io.Reader  // nil once the loan has ended
}

func (l *loan) Read(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.r == nil {
		return 0, io.ErrClosedPipe
	}
	return l.r.Read(p)
}

func (l *loan) end() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.r = nil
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
