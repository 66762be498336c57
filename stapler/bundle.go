package stapler

import (
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/x509ext"
)

const (
	// maxStapleBytes bounds all of a handshake's staples, which may have to share a TLS extension
	// of 64 KiB with real SCTs.
	maxStapleBytes = 32 << 10

	// gatherFor is how long a certificate's first staple waits for those of other logs, so that a
	// client that requires several is not shown just one.
	gatherFor = 250 * time.Millisecond
)

// A bundle is what is added to a certificate's handshakes. It is immutable.
type bundle struct {
	from    []*logclient.Proofs
	realSCT int       // how many of scts are not carriers
	expiry  time.Time // of the staple that lasts longest
	cut     bool      // a proof of presence did not fit
	carrier []byte    // a certificate, or nil
	scts    [][]byte
}

func (b *bundle) valid(now time.Time) bool { return b != nil && !now.After(b.expiry) }

// newBundle returns the bundle of the valid slots: nil if there are none, and old if it is the same.
func (s *Stapler) newBundle(old *bundle, slots []slot, now time.Time) (*bundle, error) {
	b := new(bundle)
	for _, sl := range slots {
		if !sl.valid(now) {
			continue
		}
		b.from = append(b.from, sl.proofs)
		if expiry := sl.proofs.Head.Expiry(0); expiry.After(b.expiry) {
			b.expiry = expiry
		}
		if s.cfg.SCT && sl.sct != nil {
			b.scts = append(b.scts, sl.sct)
		}
	}
	if b.realSCT = len(b.scts); b.from == nil {
		return nil, nil
	} else if old != nil && slices.Equal(old.from, b.from) && old.realSCT == b.realSCT {
		return old, nil
	}

	staples := make([][]byte, len(b.from))
	var err error
	for i, p := range b.from {
		if staples[i], err = encode(p, s.cfg.Compact, maxStapleBytes/len(slots)); err != nil {
			return nil, err
		}
		b.cut = b.cut || !s.cfg.Compact && len(staples[i]) == x509ext.CoreSize
		if s.cfg.Carrier == x509ext.TLS {
			b.scts = append(b.scts, x509ext.NewSCT(staples[i]))
		}
	}
	if s.cfg.Carrier == x509ext.X509 {
		b.carrier, err = x509ext.NewCertificate(staples)
	}
	return b, err
}

// encode falls back to a compact staple if the proof of presence does not fit: whoever can log
// names next to ours can make it long.
func encode(p *logclient.Proofs, compact bool, limit int) ([]byte, error) {
	staple := x509ext.Staple{Head: p.Head.Signed(), Currency: p.Currency, Presence: p.Presence}
	if !compact {
		if full, err := staple.Marshal(); err == nil && len(full) <= limit {
			return full, nil
		}
	}
	staple.Presence = nil
	return staple.Marshal()
}

// update brings what handshakes see, and what the operator has been told, into line with what is
// known of c. It is called after every change, and is cheap if there was none.
func (s *Stapler) update(c *cert) { s.publish(c, true) }

func (s *Stapler) publish(c *cert, mayGather bool) {
	c.mu.Lock()
	before := c.state
	c.state = s.rebundle(c, mayGather)
	after := c.state
	c.mu.Unlock()

	if h := c.hold.Load(); after == Stapled && h != nil && h.over.Load() {
		c.hold.CompareAndSwap(h, nil)
	}
	signal(c.changed)
	if after == before {
		return
	}
	if after == Revoked {
		s.revoked.Store(c.fingerprint, c.leaf().NotAfter)
		defer s.toReplace.push(c)
	}
	s.announce(c, before, after)
}

// rebundle returns c's new state. The caller holds c.mu.
func (s *Stapler) rebundle(c *cert, mayGather bool) State {
	now := s.cfg.Now()
	if final, ok := c.finalState(now); ok {
		c.bundle.Store(nil)
		return final
	}
	old, expecting := c.bundle.Load(), s.expecting(c, now)
	hasStaple := slices.ContainsFunc(c.slots, func(sl slot) bool { return sl.valid(now) })
	if mayGather && hasStaple && expecting && !old.valid(now) {
		if !c.gathering {
			c.gathering = s.spawn(func() {
				sleep(s.ctx, gatherFor)
				s.publish(c, false)
			})
		}
		return c.state
	}
	c.gathering = false

	b, err := s.newBundle(old, c.slots, now)
	if err != nil {
		s.cfg.Logger.Error("cannot encode a staple", "names", c.names(), "error", err)
		b = old
	} else if b != nil && b.cut && (old == nil || !old.cut) {
		s.cfg.Logger.Warn("a proof of presence is too long to staple; clients that require one will refuse it", "names", c.names())
	}
	c.bundle.Store(b)
	switch {
	case b.valid(now):
		return Stapled
	case expecting && (c.state == Pending || c.state == Excluded):
		return Pending
	}
	return Unstapled
}

func (c *cert) finalState(now time.Time) (State, bool) {
	switch {
	case c.unusable != nil:
		return Unstapled, true
	case c.excluded:
		return Excluded, true
	case c.revoked:
		return Revoked, true
	case now.After(c.leaf().NotAfter):
		return Expired, true
	}
	return Pending, false
}

// expecting reports whether a staple that c lacks may be about to arrive. The caller holds c.mu.
func (s *Stapler) expecting(c *cert, now time.Time) bool {
	for i, src := range s.sources {
		if src.owes(&c.slots[i], now) && (src.failure() == nil || !c.isLoaded()) {
			return true
		}
	}
	return false
}
