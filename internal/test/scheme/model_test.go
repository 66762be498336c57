package scheme

import (
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"math/big"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"time"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
)

// A model keeps the set X and evaluates the paper's formulas on it, in big integers.
type model struct {
	s      *big.Int
	certs  []tls.Certificate
	status map[proof.CertID]proof.Status
	size   uint64
}

// element is hash_to_field with expand_message_xmd, written out from RFC 9380 for 48 bytes.
func element(id proof.CertID) *big.Int {
	const dst = "CTSTAPLE-V1-ELEMENT_XMD:SHA-256"
	h := func(parts ...[]byte) []byte {
		sum := sha256.Sum256(append(append(slices.Concat(parts...), dst...), byte(len(dst))))
		return sum[:]
	}
	b0 := h(make([]byte, 64), id[:], []byte{0, 48, 0})
	b1 := h(b0, []byte{1})
	for i := range b0 {
		b0[i] ^= b1[i]
	}
	x := new(big.Int).SetBytes(append(b1, h(b0, []byte{2})[:16]...))
	return x.Mod(x, fr.Modulus())
}

// product returns ∏(x + shift) over X without skip.
func (m *model) product(shift *big.Int, skip proof.CertID) *big.Int {
	p := big.NewInt(1)
	for id, status := range m.status {
		if status == proof.Current && id != skip {
			p.Mul(p, new(big.Int).Add(element(id), shift)).Mod(p, fr.Modulus())
		}
	}
	return p
}

func power(exponent *big.Int) [48]byte {
	return new(bls.G1Affine).ScalarMultiplicationBase(exponent).Bytes()
}

func (m *model) absence(id proof.CertID) proof.Absence {
	c := element(id)
	q := fr.Modulus()
	v := m.product(new(big.Int).Neg(c), proof.CertID{})
	v.Neg(v).Mod(v, q)
	exponent := new(big.Int).Add(m.product(m.s, proof.CertID{}), v)
	w := power(exponent.Mul(exponent, new(big.Int).ModInverse(new(big.Int).Add(c, m.s), q)).Mod(exponent, q))
	return proof.Absence(append(w[:], v.FillBytes(make([]byte, 32))...))
}

func (m *model) set(id proof.CertID, status proof.Status) {
	m.status[id] = status
	m.size++
}

func (m *model) step(w world, r *rand.Rand) {
	cert := m.certs[r.IntN(len(m.certs))]
	id := identified(cert).ID
	status := m.status[identified(cert).ID]
	switch n := r.IntN(20); {
	case n < 12:
		_, err := w.submit(cert)
		if admissible := status <= proof.Current && !w.Now().After(cert.Leaf.NotAfter); admissible != (err == nil) {
			w.t.Fatalf("submitting a certificate that is %v: %v", status, err)
		} else if admissible && status == proof.Unknown {
			m.set(id, proof.Current)
		}
	case n < 15:
		w.Revoke(cert)
		if status <= proof.Current {
			m.set(id, proof.Revoked)
		}
	case n < 19:
		w.Advance(time.Hour)
		for _, cert := range m.certs {
			if id := identified(cert).ID; m.status[id] == proof.Current && w.Now().After(cert.Leaf.NotAfter) {
				m.set(id, proof.Expired)
			}
		}
	default:
		w.Restart()
	}
}

func (m *model) check(w world, cert tls.Certificate) {
	c := identified(cert)
	p := must(w.client.Status(w.t.Context(), c))
	if p.Head.Size() != m.size || p.Head.Signed().Accumulator != power(m.product(m.s, proof.CertID{})) || p.Status != m.status[c.ID] {
		w.t.Fatalf("at size %d the log has size %d, or another accumulator, or says %v for %v", m.size, p.Head.Size(), p.Status, m.status[c.ID])
	}
	if p.Status == proof.Current {
		if p.Currency != power(m.product(m.s, c.ID)) {
			w.t.Fatalf("at size %d the membership witness is not the paper's", m.size)
		}
	} else if _, got, err := w.client.ProveAbsence(w.t.Context(), c.ID); err != nil || got != m.absence(c.ID) {
		w.t.Fatalf("at size %d the non-membership witness is not the paper's: %v", m.size, err)
	}
}

func TestRandomHistoriesAgreeWithThePaper(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			r := rand.New(rand.NewPCG(seed, 0))
			start := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
			w := newWorld(t, logtest.Config{Now: func() time.Time { return start }})
			keys := must(logdir.Dir(filepath.Dir(w.File())).Keys())
			m := &model{s: new(big.Int).SetBytes(keys.Accumulator.Bytes()), status: make(map[proof.CertID]proof.Status)}
			for range 20 {
				template := w.Issue(fmt.Sprintf("h%d.example", r.IntN(6)), fmt.Sprintf("h%d.example", r.IntN(6))).Leaf
				template.NotAfter = start.Add(time.Duration(r.IntN(20))*time.Hour + 30*time.Minute)
				template.PublicKey = nil
				m.certs = append(m.certs, w.IssueFrom(template, nil))
			}
			for range 60 {
				m.check(w, m.certs[r.IntN(len(m.certs))])
				m.step(w, r)
			}
			for _, cert := range m.certs {
				m.check(w, cert)
			}
		})
	}
}
