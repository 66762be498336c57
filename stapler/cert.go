package stapler

import (
	"bytes"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"hash/maphash"
	"iter"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// maxCerts bounds the memory that a GetCertificate which mints certificates can take.
const maxCerts = 250_000

var errFull = fmt.Errorf("%d certificates are being stapled, which is the limit", maxCerts)

type fingerprint [sha256.Size]byte

// An identity is what never changes about a chain.
type identity struct {
	raw         [][]byte            // as the caller has it
	chain       []*x509.Certificate // without carriers
	fingerprint fingerprint         // of the leaf
	unusable    error               // why chain is empty
}

// A cert is one chain that the Stapler looks after.
type cert struct {
	identity
	excluded bool

	// A handshake touches only these.
	bundle    atomic.Pointer[bundle]
	served    atomic.Pointer[served]
	successor atomic.Pointer[tls.Certificate] // served in its place, once it has been replaced
	hold      atomic.Pointer[hold]
	used      atomic.Bool

	changed   chan struct{} // wakes the hold
	loaded    chan struct{} // closed once the storage has been asked for it
	storing   sync.Mutex
	replacing sync.Mutex

	mu sync.Mutex
	facts
	gathering bool // the first staple is waiting for those of other logs
	forgotten bool
}

// facts is what a Stapler has learnt about a certificate.
type facts struct {
	issuer     *x509.Certificate // nil until it is found, if it is not in the chain
	id         proof.CertID      // valid with issuer
	slots      []slot            // by log
	state      State
	revoked    bool
	lastUsed   time.Time
	wasServing bool
	stuck      string // the last reason given for not replacing it
}

// A slot is what one log has said about one certificate.
type slot struct {
	proofs  *logclient.Proofs // verified, and never under an older head than before
	saved   *logclient.Proofs // the latest known to be in storage
	sct     []byte
	refusal error
}

func (sl *slot) valid(now time.Time) bool {
	return sl.proofs != nil && sl.proofs.Status == proof.Current && !now.After(sl.proofs.Head.Expiry(0))
}

func identify(raw [][]byte) identity {
	id := identity{raw: slices.Clone(raw), fingerprint: sha256.Sum256(raw[0])}
	if id.chain, id.unusable = chain.Parse(withoutCarriers(raw)); id.unusable != nil {
		id.unusable = fmt.Errorf("the certificate cannot be stapled: %w", id.unusable)
	}
	return id
}

// withoutCarriers returns a copy of a chain that may have been stapled before.
func withoutCarriers(raw [][]byte) [][]byte {
	return append(raw[:1:1], slices.DeleteFunc(slices.Clone(raw[1:]), x509ext.IsCarrier)...)
}

func (s *Stapler) newCert(id identity) *cert {
	c := &cert{identity: id, changed: make(chan struct{}, 1), loaded: make(chan struct{})}
	c.slots, c.lastUsed = make([]slot, len(s.sources)), s.cfg.Now()
	c.excluded = id.unusable == nil && s.cfg.Include != nil && !s.cfg.Include(c.leaf())
	return c
}

func (c *cert) leaf() *x509.Certificate { return c.chain[0] }

// ignored reports whether the certificate is never shown to a log.
func (c *cert) ignored() bool { return c.excluded || c.unusable != nil }

// names returns the leaf's alternative names, or else its common name.
func (c *cert) names() []string {
	if c.unusable != nil {
		return nil
	}
	leaf := c.leaf()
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

// touch writes only once between two rounds of upkeep, so that cores do not fight over the word.
func (c *cert) touch() {
	if !c.used.Load() {
		c.used.Store(true)
	}
}

// findIssuer looks among candidates for the issuer, on which the ID depends.
func (c *cert) findIssuer(candidates []*x509.Certificate) {
	for _, issuer := range candidates {
		if !chain.Signs(issuer, c.leaf()) && (!issuer.Equal(c.leaf()) || !chain.SelfSigned(issuer)) {
			continue
		}
		if id, err := proof.NewCertID(c.leaf(), issuer); err == nil {
			c.mu.Lock()
			c.issuer, c.id = issuer, id
			c.mu.Unlock()
			return
		}
	}
}

// identified returns the leaf with its ID, if its issuer is known.
func (c *cert) identified() (logclient.Cert, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return logclient.Cert{Leaf: c.leaf(), ID: c.id}, c.issuer != nil
}

func (c *cert) slot(i int) slot {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.slots[i]
}

// wanted reports whether there is anything to gain from asking a log about c.
func (c *cert) wanted(now time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return !c.ignored() && !c.revoked && !c.forgotten && !now.After(c.leaf().NotAfter)
}

// adopt keeps verified proofs, unless they are older than those it has. Revocation is final, so
// any proof of it will do.
func (c *cert) adopt(i int, p *logclient.Proofs) {
	c.mu.Lock()
	defer c.mu.Unlock()
	sl := &c.slots[i]
	switch {
	case sl.proofs != nil && sl.proofs.Status == proof.Revoked:
	case p.Status == proof.Revoked:
		sl.proofs, sl.refusal, c.revoked = p, nil, true
	case sl.proofs == nil || p.Head.Time().After(sl.proofs.Head.Time()):
		sl.proofs, sl.refusal = p, nil
	}
}

// key is a hash of the chain's bytes: callers such as certmagic hand out a new tls.Certificate for
// each handshake, so its address says nothing.
func (s *Stapler) key(raw [][]byte) (key uint64) {
	for _, der := range raw {
		key = key*31 + maphash.Bytes(s.seed, der)
	}
	return key
}

// track returns the cert for a chain, and sets to work on one that is new. It returns nil if there
// is no room.
func (s *Stapler) track(raw [][]byte) *cert {
	found, ok := s.certs.Load(s.key(raw))
	if !ok {
		return s.admit(raw)
	}
	if c := found.(*cert); slices.EqualFunc(c.raw, raw, bytes.Equal) {
		return c
	}
	return nil // two chains share a seeded 64-bit hash
}

func (s *Stapler) admit(raw [][]byte) *cert {
	if s.count.Load() >= maxCerts {
		s.overflow.Do(func() { s.cfg.Logger.Error("further certificates are served without a staple", "error", errFull) })
		return nil
	}
	c := s.newCert(identify(raw))
	if !c.ignored() {
		c.findIssuer(c.chain)
	}
	if !s.insert(c) {
		return s.track(raw)
	}
	s.toStore.push(c)
	for _, src := range s.sources {
		src.routine.push(c)
	}
	return c
}

func (s *Stapler) insert(c *cert) bool {
	_, lost := s.certs.LoadOrStore(s.key(c.raw), c)
	if !lost {
		s.count.Add(1)
	}
	return !lost
}

func (s *Stapler) forget(c *cert) {
	if s.certs.CompareAndDelete(s.key(c.raw), c) {
		s.count.Add(-1)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.forgotten = true
}

func (s *Stapler) all() iter.Seq[*cert] {
	return func(yield func(*cert) bool) {
		s.certs.Range(func(_, c any) bool { return yield(c.(*cert)) })
	}
}
