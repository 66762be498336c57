package stapler

import (
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"path"
	"slices"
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
	Issuer []byte `json:"issuer"`
	storedProofs
	SCT      []byte           `json:"sct,omitempty"`
	Cosigned []storedCosigned `json:"cosigned,omitempty"`
}

type storedProofs struct {
	Head     []byte `json:"head"`
	Presence []byte `json:"presence"`
	Currency []byte `json:"currency,omitempty"`
}

// A storedCosigned is one committee's last cosignature.
type storedCosigned struct {
	Cosignature []byte        `json:"cosignature"`
	Proofs      *storedProofs `json:"proofs,omitempty"` // nil for the record's own
}

func recordKey(c *cert, log *proof.Log) string {
	return path.Join(staplesPrefix, c.leaf().NotAfter.UTC().Format(time.DateOnly),
		hex.EncodeToString(c.fingerprint[:])+"-"+log.ID().Hint().String()+".json")
}

func newRecord(f *facts, log *logState) record {
	sl := f.slots[log.index]
	r := record{Issuer: f.issuer.Raw, storedProofs: newStoredProofs(sl.offered), SCT: sl.sct}
	for _, committee := range log.committees {
		cosigned := f.ballots[committee.index].cosigned
		if cosigned.Proofs == nil || sl.offered.Status != proof.Current {
			continue
		}
		stored := storedCosigned{Cosignature: cosigned.Cosignature.Bytes()}
		if cosigned.Proofs != sl.offered {
			stored.Proofs = new(newStoredProofs(cosigned.Proofs))
		}
		r.Cosigned = append(r.Cosigned, stored)
	}
	return r
}

func newStoredProofs(p *logclient.Proofs) storedProofs {
	stored := storedProofs{Head: p.Head.Signed().Bytes(), Presence: p.Presence}
	if p.Status == proof.Current {
		stored.Currency = p.Currency[:]
	}
	return stored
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
	var damage error
	for _, stored := range r.Cosigned {
		damage = errors.Join(damage, stored.restore(c, log, p, now))
	}
	log.remember(p.Head)
	c.adopt(log.index, p)
	c.withFacts(func(f *facts) {
		f.offer(log.index, p)
		sl := &f.slots[log.index]
		sl.saved = p
		if sl.sct == nil && validSCT(log.identity, c.leaf(), f.issuer, r.SCT) {
			sl.sct = r.SCT
		}
	})
	return damage
}

// restore has c adopt the cosignature, if it is from one of the log's committees. The record's own
// proofs, verified, are in p.
func (s storedCosigned) restore(c *cert, log *logState, p *logclient.Proofs, now time.Time) error {
	cosignature, err := proof.ParseCosignature(s.Cosignature)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(log.committees, func(c *committeeState) bool { return c.identity.ID().Hint() == cosignature.Committee })
	if i < 0 {
		return nil
	}
	committee := log.committees[i]

	id, _ := c.identified()
	if s.Proofs != nil {
		p, err = s.Proofs.verify(log.identity, id, now)
		if err != nil {
			return err
		}
	}
	if err := p.Head.VerifyCosignedCurrency(id.ID, p.Currency, committee.identity, cosignature); err != nil {
		return err
	}
	c.withFacts(func(f *facts) {
		b := &f.ballots[committee.index]
		b.adopt(stapling.Cosigned{Proofs: p, Cosignature: cosignature})
		b.saved = p
	})
	return nil
}

func (r *storedProofs) verify(log *proof.Log, cert logclient.Cert, now time.Time) (*logclient.Proofs, error) {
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
