package stapling

import (
	"crypto/x509"
	"fmt"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/cosigning"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// A Cosigned is a log's proofs with one committee's cosignature. The zero Cosigned stands for none.
type Cosigned struct {
	Proofs      *logclient.Proofs
	Cosignature proof.Cosignature
}

// A Staple is a log's proofs with all the cosignatures under their head.
type Staple struct {
	Proofs       *logclient.Proofs
	Cosignatures []proof.Cosignature
}

// Choose returns the staples to serve for one log, given its latest proofs and what each of its
// committees last cosigned. That is one staple while every committee keeps up. One that falls behind
// keeps its last staple beside the latest, since a verifier takes whichever meets its policy.
func Choose(latest *logclient.Proofs, cosigned []Cosigned, now time.Time) []Staple {
	var staples []Staple
	for _, c := range cosigned {
		if !Servable(c.Proofs, now) {
			continue
		}
		i := slices.IndexFunc(staples, func(s Staple) bool { return SameHead(s.Proofs, c.Proofs) })
		if i < 0 {
			i = len(staples)
			staples = append(staples, Staple{Proofs: c.Proofs})
		}
		staples[i].Cosignatures = append(staples[i].Cosignatures, c.Cosignature)
	}

	asFresh := func(s Staple) bool { return !Supersedes(latest, s.Proofs) }
	if Servable(latest, now) && !slices.ContainsFunc(staples, asFresh) {
		staples = append(staples, Staple{Proofs: latest})
	}
	slices.SortStableFunc(staples, func(a, b Staple) int { return b.Proofs.Head.Time().Compare(a.Proofs.Head.Time()) })
	return staples
}

// SameHead reports whether a and b are under one head.
func SameHead(a, b *logclient.Proofs) bool {
	return a == b || slices.Equal(a.Head.Signed().Bytes(), b.Head.Signed().Bytes())
}

// Equal reports whether s and other are made of the very same parts.
func (s Staple) Equal(other Staple) bool {
	return s.Proofs == other.Proofs && slices.Equal(s.Cosignatures, other.Cosignatures)
}

// Encode returns the staple's bytes. It cuts the proof of presence if the full staple is longer than
// limit, because whoever can log names next to ours can make that proof long.
func (s Staple) Encode(compact bool, limit int) (encoded []byte, cut bool, err error) {
	p := s.Proofs
	staple := x509ext.Staple{Head: p.Head.Signed(), Currency: p.Currency, Presence: p.Presence, Cosignatures: s.Cosignatures}
	if !compact {
		if full, err := staple.Marshal(); err == nil && len(full) <= limit {
			return full, false, nil
		}
	}
	staple.Presence = nil
	encoded, err = staple.Marshal()
	return encoded, !compact, err
}

// Question returns a certificate as a committee is asked about it. The issuer may be nil.
//
// A revocation that one member shows ends the certificate, so it may rest only on the certificate
// itself or on the one certificate of its issuer. A chain may also hold a revoked cross-certificate,
// or a revoked intermediate beside its replacement, which do no harm.
func Question(id proof.CertID, chain []*x509.Certificate, issuer *x509.Certificate) cosigning.Cert {
	question := cosigning.Cert{ID: id, Chain: chain[:1:1]}
	twin := func(c *x509.Certificate) bool { return crl.ShareKey(c, issuer) && !c.Equal(issuer) }
	if issuer != nil && !slices.ContainsFunc(chain, twin) {
		question.Chain = append(question.Chain, issuer)
	}
	return question
}

// CheckRoom returns an error unless a handshake can carry all that [Choose] may return.
func CheckRoom(logs, committees int) error {
	if committees > 0 && logs+committees > x509ext.MaxStaples {
		return fmt.Errorf("%d logs and %d committees may each need a staple, and a handshake carries at most %d", logs, committees, x509ext.MaxStaples)
	}
	return nil
}
