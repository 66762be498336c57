package stapler

import (
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/stapling"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

type fingerprint [sha256.Size]byte

// An identity is what never changes about a chain.
type identity struct {
	raw         [][]byte            // as the caller has it
	chain       []*x509.Certificate // without carriers
	fingerprint fingerprint         // of the leaf
	unusable    error               // why the chain cannot be parsed, in which case chain is empty
}

func identify(raw [][]byte) identity {
	parsed, err := chain.Parse(withoutCarriers(raw))
	if err != nil {
		err = fmt.Errorf("the certificate cannot be stapled: %w", err)
	}
	return identity{raw: slices.Clone(raw), chain: parsed, fingerprint: sha256.Sum256(raw[0]), unusable: err}
}

// withoutCarriers returns a copy of a chain that may have been stapled before.
func withoutCarriers(raw [][]byte) [][]byte {
	return append(raw[:1:1], slices.DeleteFunc(slices.Clone(raw[1:]), x509ext.IsCarrier)...)
}

func (id *identity) leaf() *x509.Certificate { return id.chain[0] }

// names returns the leaf's alternative names, or else its common name.
func (id *identity) names() []string {
	if id.unusable != nil {
		return nil
	}
	leaf := id.leaf()
	names := slices.Concat(leaf.DNSNames, leaf.EmailAddresses)
	for _, ip := range leaf.IPAddresses {
		names = append(names, ip.String())
	}
	for _, uri := range leaf.URIs {
		names = append(names, uri.String())
	}
	if len(names) == 0 {
		return []string{leaf.Subject.CommonName}
	}
	return names
}

// A cert is one chain that the Stapler looks after.
type cert struct {
	identity
	excluded bool // by Config.Include

	// Each part of the Stapler has its own record of the certificate. A handshake takes no lock in them.
	published   publication
	stored      storedState
	usage       usage
	replacement replacement
	attached    atomic.Pointer[stapledCopy] // the last that the attacher handed out

	mu    sync.Mutex // guards facts
	facts facts
}

// facts is what a Stapler has learnt about a certificate, and has concluded from it.
type facts struct {
	issuer    *x509.Certificate // nil until it is found, if it is not in the chain
	id        proof.CertID      // valid with issuer
	slots     []slot            // in the order of Config.Logs
	ballots   []ballot          // in the order of Config.Committees
	revoked   bool
	shown     error // who showed the revocation, if a cosigner did and not a log
	forgotten bool
	state     State
	gathering bool // the first staple is waiting for those of other logs
}

func (f *facts) hasStaple(now time.Time) bool {
	return slices.ContainsFunc(f.slots, func(sl slot) bool { return stapling.Servable(sl.offered, now) })
}

// A slot is what one log has said about one certificate.
type slot struct {
	proofs  *logclient.Proofs // verified, and replaced only by proofs that supersede them
	offered *logclient.Proofs // the same, or earlier ones while those wait for their cosignatures
	saved   *logclient.Proofs // the latest known to be in storage
	sct     []byte
	refusal error // why the log does not take the certificate
}

func (sl slot) valid(now time.Time) bool { return stapling.Servable(sl.proofs, now) }

// awaitsAnswer reports whether the log has yet to give a valid staple, or a reason for giving none.
func (sl slot) awaitsAnswer(now time.Time) bool {
	return !sl.valid(now) && sl.refusal == nil && (sl.proofs == nil || sl.proofs.Status == proof.Current)
}

func (sl slot) refusedAsRevoked() bool {
	e, ok := errors.AsType[*logclient.Error](sl.refusal)
	return ok && (e.Code == string(refusal.Revoked) || e.Code == string(refusal.KeyBlocked))
}

// offer lets handshakes have a log's proofs, which may be nil, unless they have later ones.
func (f *facts) offer(log int, p *logclient.Proofs) {
	if p != nil && stapling.Supersedes(p, f.slots[log].offered) {
		f.slots[log].offered = p
	}
}

func newCert(cfg *Config, id identity) *cert {
	c := &cert{
		identity:    id,
		published:   publication{changed: make(chan struct{}, 1)},
		stored:      storedState{loaded: make(chan struct{})},
		usage:       usage{lastUsed: cfg.Now()},
		replacement: replacement{turn: make(chan struct{}, 1)},
		facts:       facts{slots: make([]slot, len(cfg.Logs)), ballots: make([]ballot, len(cfg.Committees))},
	}
	c.excluded = id.unusable == nil && cfg.Include != nil && !cfg.Include(c.leaf())
	return c
}

// ignored reports whether the certificate is never shown to a log.
func (c *cert) ignored() bool { return c.excluded || c.unusable != nil }

// withFacts calls use with the lock held, for a decision during which no fact may change.
func (c *cert) withFacts(use func(*facts)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	use(&c.facts)
}

// snapshot returns a copy of the facts.
func (c *cert) snapshot() facts {
	c.mu.Lock()
	defer c.mu.Unlock()
	f := c.facts
	f.slots = slices.Clone(f.slots)
	f.ballots = slices.Clone(f.ballots)
	return f
}

func (c *cert) slot(log int) slot {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.facts.slots[log]
}

func (c *cert) isRevoked() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.facts.revoked
}

// needsReplacing reports whether c is proved revoked, or has no staple because a log says that it or
// its key was revoked before it could be logged. There is no proof of that to be had.
func (c *cert) needsReplacing() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.facts.revoked || c.facts.state == Unstapled && slices.ContainsFunc(c.facts.slots, slot.refusedAsRevoked)
}

// wanted reports whether there is anything to gain from asking a log about c.
func (c *cert) wanted(now time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return !c.ignored() && !c.facts.revoked && !c.facts.forgotten && !now.After(c.leaf().NotAfter)
}

// identified returns the leaf with its ID, if its issuer is known.
func (c *cert) identified() (logclient.Cert, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return logclient.Cert{Leaf: c.leaf(), ID: c.facts.id}, c.facts.issuer != nil
}

// findIssuer looks among candidates for the issuer, on which the ID depends.
func (c *cert) findIssuer(candidates []*x509.Certificate) {
	for _, issuer := range candidates {
		issued := chain.Signs(issuer, c.leaf()) || issuer.Equal(c.leaf()) && chain.SelfSigned(issuer)
		if !issued {
			continue
		}
		if id, err := proof.NewCertID(c.leaf(), issuer); err == nil {
			c.withFacts(func(f *facts) {
				f.issuer = issuer
				f.id = id
			})
			return
		}
	}
}

// adopt keeps a log's verified proofs, if they supersede the ones that c has from it.
func (c *cert) adopt(log int, p *logclient.Proofs) {
	c.mu.Lock()
	defer c.mu.Unlock()
	sl := &c.facts.slots[log]
	if !stapling.Supersedes(p, sl.proofs) {
		return
	}
	sl.proofs = p
	sl.refusal = nil
	if p.Status == proof.Revoked {
		c.facts.revoked = true
	}
}

// accepted records that a log has taken the certificate.
func (c *cert) accepted(log int, sct []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.facts.slots[log].sct = sct
	c.facts.slots[log].refusal = nil
}

// refused records that a log does not take the certificate, and reports whether that is news. It
// is not if another fetch has proved the certificate revoked meanwhile, since that is the reason.
func (c *cert) refused(log int, reason error) (news bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.facts.revoked {
		return false
	}
	news = c.facts.slots[log].refusal == nil
	c.facts.slots[log].refusal = reason
	return news
}
