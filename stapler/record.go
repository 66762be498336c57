package stapler

import (
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"path"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/certproof"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/stapling"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	// Records are filed under the day on which their certificate expires, so that old ones can be
	// deleted unread, whichever server wrote them.
	staplesPrefix = "ctstaple/staples"

	maxRecord = 256 << 10
)

// A record is one log's proofs for one certificate, as they are stored.
type record struct {
	Issuer   []byte `json:"issuer"`
	Head     []byte `json:"head"`
	Presence []byte `json:"presence"`
	Currency []byte `json:"currency,omitempty"`
	SCT      []byte `json:"sct,omitempty"`
}

func recordKey(c *cert, log *proof.Log) string {
	return path.Join(staplesPrefix, c.leaf().NotAfter.UTC().Format(time.DateOnly),
		hex.EncodeToString(c.fingerprint[:])+"-"+log.ID().Hint().String()+".json")
}

func newRecord(issuer *x509.Certificate, sl slot) record {
	p := sl.proofs
	r := record{Issuer: issuer.Raw, Head: p.Head.Signed().Bytes(), Presence: p.Presence, SCT: sl.sct}
	if p.Status == proof.Current {
		r.Currency = p.Currency[:]
	}
	return r
}

// restore has c adopt a stored record of log, trusting nothing in it.
func restore(c *cert, log *logState, data []byte, now time.Time) error {
	if len(data) > maxRecord {
		return fmt.Errorf("it has %d bytes; the limit is %d", len(data), maxRecord)
	}
	var r record
	if err := json.Unmarshal(data, &r); err != nil {
		return err
	}

	if _, ok := c.identified(); !ok {
		issuer, err := x509.ParseCertificate(r.Issuer)
		if err != nil {
			return fmt.Errorf("issuer: %w", err)
		}
		c.findIssuer([]*x509.Certificate{issuer})
	}
	id, ok := c.identified()
	if !ok {
		return errors.New("its issuer did not sign the certificate")
	}

	p, err := r.verify(log.identity, id, now)
	if err != nil {
		return err
	}
	log.remember(p.Head)
	c.adopt(log.index, p)
	c.withFacts(func(f *facts) {
		sl := &f.slots[log.index]
		sl.saved = p
		if sl.sct == nil && validSCT(log.identity, c.leaf(), f.issuer, r.SCT) {
			sl.sct = r.SCT
		}
	})
	return nil
}

func (r *record) verify(log *proof.Log, cert logclient.Cert, now time.Time) (*logclient.Proofs, error) {
	signed, err := proof.ParseSignedHead(r.Head)
	if err != nil {
		return nil, err
	}
	head, err := stapling.VerifySavedHead(log, signed, now)
	if err != nil {
		return nil, err
	}
	verified, err := certproof.Verify(head, cert.Leaf, cert.ID, certproof.Offered{Presence: r.Presence, Currency: r.Currency})
	if err != nil {
		return nil, err
	}
	return &logclient.Proofs{Head: head, Status: verified.Status, Index: verified.Index, Presence: r.Presence, Currency: verified.Currency}, nil
}

// validSCT reports whether encoded is the log's SCT for leaf (RFC 6962, section 3.2).
func validSCT(log *proof.Log, leaf, issuer *x509.Certificate, encoded []byte) bool {
	sct, err := entry.ParseSCT(encoded)
	if err != nil {
		return false
	}
	logged, err := entry.NewCert(leaf, issuer)
	if err != nil {
		return false
	}
	_, err = sct.Verify(log, logged)
	return err == nil
}
