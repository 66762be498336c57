package monitor_test

import (
	"crypto"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/proof"
)

// scene returns a rogue that has behaved so far, a current certificate, and a monitor that is up
// to date.
func scene(t *testing.T, options ...option) (*rogue, *crltest.Cert, *owner) {
	t.Parallel()
	r := newRogue(t)
	r.issue("a.test")
	r.revoke(r.issue("b.test"))
	victim := r.issue("victim.test")
	o := newOwner(t, r.log, r.world, options...)
	o.poll()
	return r, victim, o
}

func bothModes(t *testing.T, test func(*testing.T, option)) {
	t.Run("full", func(t *testing.T) { test(t, func(*monitor.Config) {}) })
	t.Run("light", func(t *testing.T) { test(t, light) })
}

func TestForgedWitnesses(t *testing.T) {
	bothModes(t, func(t *testing.T, mode option) {
		r, victim, o := scene(t, mode)
		o.tell(staples(r.staple(victim)))
		o.poll() // that one is true

		o.tell(absence(r.absence(victim), victim))
		o.convict(evidence.ForgedAbsence, victim.ID().String())

		r.revoke(victim)
		o.tell(staples(r.staple(victim)))
		r.issue("later.test")
		o.convict(evidence.ForgedCurrency, victim.ID().String())

		unlogged := r.ca.Issue("victim.test")
		o.tell(staples(r.staple(unlogged)))
		o.convict(evidence.ForgedCurrency, unlogged.ID().String())

		early := r.ca.Issue("victim.test")
		o.tell(staples(r.staple(early)))
		r.do(deed{cert: early, event: entry.Issued})
		o.convict(evidence.ForgedCurrency, early.ID().String())
	})
}

func TestForgedWitnessesCoveredUpAfterwards(t *testing.T) {
	r, victim, o := scene(t)
	o.tell(absence(r.absence(victim), victim))
	r.revoke(victim)
	o.convict(evidence.ForgedAbsence, victim.ID().String())
	for _, issuedToo := range []bool{false, true} {
		c := r.ca.Issue("victim.test")
		o.tell(staples(r.staple(c)))
		if issuedToo {
			r.do(deed{cert: c, event: entry.Issued})
		}
		r.revoke(c)
		o.convict(evidence.ForgedCurrency, c.ID().String())
	}
}

func TestTwoHistories(t *testing.T) {
	for name, c := range map[string]struct {
		size int
		kind evidence.Kind
	}{"smaller": {2, evidence.Fork}, "equal": {4, evidence.ConflictingHeads}, "larger": {7, evidence.Fork}} {
		t.Run(name, func(t *testing.T) {
			bothModes(t, func(t *testing.T, mode option) {
				r, _, o := scene(t, mode)
				other := r.twin(t)
				for range c.size {
					other.issue("other.test")
				}
				if c.size > 4 {
					o.tell(heads(other.head))
					o.poll() // as yet it could be news
					o.restart()
					for range 5 {
						r.issue("more.test")
					}
				} else {
					r.sign()
					o.poll()
					o.tell(heads(other.head))
				}
				o.convict(c.kind, "the log signed two")
			})
		})
	}
}

func TestMonitorsCompareHistories(t *testing.T) {
	r, _, first := scene(t)
	other := r.twin(t)
	for range 4 {
		other.issue("other.test")
	}
	server := httptest.NewServer(monitor.Handler(first.Monitor))
	defer server.Close()
	second := newOwner(t, other.log, r.world, func(c *monitor.Config) { c.Peers = []string{server.URL} })
	second.convict(evidence.ConflictingHeads, "two different states")
	first.convict(evidence.ConflictingHeads, "two different states")
}

func TestHistoryRewrittenUnderTheMonitor(t *testing.T) {
	for name, c := range map[string]struct {
		size int
		kind evidence.Kind
		says string
	}{"rollback": {3, evidence.ConflictingHeads, "rolled back"}, "fork": {6, evidence.Fork, "two histories"}} {
		t.Run(name, func(t *testing.T) {
			bothModes(t, func(t *testing.T, mode option) {
				r, _, o := scene(t, mode)
				other := r.twin(t)
				for range c.size {
					other.issue("other.test")
				}
				r.becomes(other)
				o.restart()
				o.convict(c.kind, c.says)
				if _, err := o.try(); !errors.Is(err, monitor.ErrMisbehaved) {
					t.Errorf("the next poll gave %v", err)
				}
			})
		})
	}
}

func TestStateChangedInTheHeadAlone(t *testing.T) {
	bothModes(t, func(t *testing.T, mode option) {
		r, _, o := scene(t, mode)
		r.issue("c.test")
		r.slip(r.ca.Issue("victim.test"))
		r.sign()
		o.convict(evidence.BadHead, "accumulator")

		empty := r.twin(t)
		empty.sign(func(h *proof.SignedHead) { h.SearchRoot[0] ^= 1 })
		newOwner(t, empty.log, r.world, mode).convict(evidence.BadHead, "search root")
	})
}

// After each of these the replay cannot go on.
func TestBadEntries(t *testing.T) {
	issued := func(r *rogue, change func(*entry.Leaf)) {
		r.do(deed{cert: r.ca.Issue("x.test", crltest.IsPrecert), event: entry.Issued, leaf: change})
	}
	block := func(r *rogue, c *crltest.Cert) {
		r.revoke(c)
		r.do(deed{cert: c, event: entry.KeyBlocked, authority: request(c, c, proof.KeyCompromise)})
	}
	for name, c := range map[string]struct {
		cheat func(r *rogue, victim *crltest.Cert)
		kind  evidence.Kind
		says  string
	}{
		"element slipped in": {func(r *rogue, _ *crltest.Cert) {
			r.slip(r.ca.Issue("victim.test"))
			r.issue("cover.test")
		}, evidence.BadEntry, "accumulator value"},
		"element slipped in beside a re-encoding": {func(r *rogue, victim *crltest.Cert) {
			r.slip(r.ca.Issue("victim.test"))
			r.do(deed{cert: victim, event: entry.Reencoded})
		}, evidence.BadEntry, "changes the accumulator"},
		"revoked but kept in the accumulator": {func(r *rogue, victim *crltest.Cert) {
			r.slip(victim)
			r.revoke(victim)
		}, evidence.BadEntry, "accumulator value"},
		"identity for a value": {func(r *rogue, _ *crltest.Cert) {
			issued(r, func(l *entry.Leaf) { l.Accumulator = [48]byte{0xc0} })
		}, evidence.BadEntry, "accumulator value"},
		"one name hidden": {func(r *rogue, _ *crltest.Cert) {
			r.do(deed{cert: r.ca.Issue("x.test", also("victim.test", "y.test")), event: entry.Issued, hideName: 2})
		}, evidence.BadEntry, "search root"},
		"tree emptied": {func(r *rogue, _ *crltest.Cert) {
			r.tree = searchtree.Tree{}
			r.issue("x.test")
		}, evidence.BadEntry, "search root"},
		"brought back": {func(r *rogue, victim *crltest.Cert) {
			r.revoke(victim)
			r.do(deed{cert: victim, event: entry.Issued})
		}, evidence.BadEntry, "cannot happen to a certificate that is revoked"},
		"expired early": {func(r *rogue, victim *crltest.Cert) {
			r.do(deed{cert: victim, event: entry.Expired})
		}, evidence.BadEntry, "valid until"},
		"issued late":     {func(r *rogue, _ *crltest.Cert) { r.issue("x.test", lasting(-time.Minute)) }, evidence.BadEntry, "valid until"},
		"wrong index":     {func(r *rogue, _ *crltest.Cert) { issued(r, func(l *entry.Leaf) { l.Index++ }) }, evidence.BadEntry, "calls itself"},
		"unknown event":   {func(r *rogue, _ *crltest.Cert) { issued(r, func(l *entry.Leaf) { l.Event = 9 }) }, evidence.BadEntry, "state extension"},
		"wrong precertID": {func(r *rogue, _ *crltest.Cert) { issued(r, func(l *entry.Leaf) { l.ID[0] ^= 1 }) }, evidence.BadEntry, "its ID"},
		"backdated": {func(r *rogue, _ *crltest.Cert) {
			issued(r, func(l *entry.Leaf) { l.Time = l.Time.Add(-time.Hour) })
		}, evidence.BadEntry, "dated before"},
		"blocked key admitted": {func(r *rogue, victim *crltest.Cert) {
			block(r, victim)
			r.issue("x.test", crltest.KeyOf(victim))
		}, evidence.BlockedKey, "admits"},
		"blocked key left current": {func(r *rogue, victim *crltest.Cert) {
			r.issue("x.test", crltest.KeyOf(victim))
			block(r, victim)
		}, evidence.BlockedKey, "leaves current"},
	} {
		t.Run(name, func(t *testing.T) {
			r, victim, o := scene(t)
			c.cheat(r, victim)
			for range 3 {
				r.issue("after.test")
			}
			o.convict(c.kind, c.says)
			o.restart()
			if _, err := o.try(); !errors.Is(err, monitor.ErrMisbehaved) {
				t.Errorf("after a restart the poll gave %v", err)
			}
		})
	}
}

func TestBadFirstEntry(t *testing.T) {
	r := newRogue(t)
	r.slip(r.ca.Issue("victim.test"))
	r.issue("cover.test")
	newOwner(t, r.log, r.world).convict(evidence.BadEntry, "entry 0: its accumulator")
}

func TestOwnerHearsOfAHiddenCertificate(t *testing.T) {
	r, _, o := scene(t, watching("bank.test"))
	hidden := r.ca.Issue("www.bank.test")
	r.do(deed{cert: hidden, event: entry.Issued, hideName: 1})
	if alerts, _ := o.try(alert.Misbehaviour, alert.NewCertificate); alerts[1].Certificate.ID != hidden.ID() {
		t.Errorf("got %+v", alerts[1])
	}
}

func TestLightMonitorSeesACertificateVanish(t *testing.T) {
	r, _, o := scene(t, light, watching("bank.test"))
	r.issue("x.test", also("bank.test"))
	o.poll(alert.NewCertificate)
	r.tree = searchtree.Tree{}
	r.issue("y.test")
	o.convict(evidence.HiddenCertificate, "bank.test")
}

// After each of these the replay goes on.
func TestRevocationsWithNoAuthority(t *testing.T) {
	for name, c := range map[string]struct {
		authority func(r *rogue, victim *crltest.Cert) []byte
		says      string
	}{
		"nonsense": {func(*rogue, *crltest.Cert) []byte { return []byte("because") }, "not a revocation authority"},
		"another key": {func(r *rogue, v *crltest.Cert) []byte {
			return request(r.ca.Issue("victim.test"), v, proof.KeyCompromise)
		}, "not signed by the certificate's key"},
		"request for another certificate": {func(r *rogue, v *crltest.Cert) []byte {
			return request(v, r.ca.Issue("old.test", crltest.KeyOf(v)), proof.Withdrawn)
		}, "another certificate"},
		"not on the CRL": {func(r *rogue, _ *crltest.Cert) []byte { return r.listed(r.ca.CRL(r.ca.Issue("x.test")), r.ca) }, "lists neither"},
		"not a CRL":      {func(r *rogue, _ *crltest.Cert) []byte { return r.listed([]byte{0x30, 1, 2}, r.ca) }, "malformed CRL"},
		"CRL of a namesake": {func(r *rogue, v *crltest.Cert) []byte {
			return r.listed(r.world.Root("intermediate").CRL(v), r.ca)
		}, "not signed with the issuer's key"},
		"namesake as a successor": {func(r *rogue, v *crltest.Cert) []byte {
			namesake := r.world.Root("intermediate")
			return r.bySuccessor(namesake.CRL(v), namesake.Chain[0], r.ca.Chain[1])
		}, "not a successor"},
		"successor under another parent": {func(r *rogue, v *crltest.Cert) []byte {
			namesake := r.world.Root("root").Issue("intermediate", crltest.IsCA)
			return r.bySuccessor(namesake.CRL(v), namesake.Chain...)
		}, "not a successor"},
		"subordinate as a successor": {func(r *rogue, v *crltest.Cert) []byte {
			sub := r.ca.Issue("sub", crltest.IsCA)
			return r.bySuccessor(sub.CRL(v), sub.Chain[0])
		}, "not a successor"},
		"not on the successor's CRL": {func(r *rogue, _ *crltest.Cert) []byte {
			successor := r.ca.Issue("intermediate", crltest.IsCA)
			return r.bySuccessor(successor.CRL(), successor.Chain[0])
		}, "lists neither"},
		"namesake as the issuer": {func(r *rogue, v *crltest.Cert) []byte {
			namesake := r.world.Root("intermediate")
			return r.listed(namesake.CRL(v), namesake)
		}, "own issuers"},
		"namesake as the root": {func(r *rogue, _ *crltest.Cert) []byte {
			namesake := r.world.Root("root")
			return r.listed(namesake.CRL(r.ca), r.ca, namesake)
		}, "path to the CRL's signer"},
	} {
		t.Run(name, func(t *testing.T) {
			r, victim, o := scene(t, watching("bank.test"))
			r.do(deed{cert: victim, event: entry.Revoked, authority: c.authority(r, victim)})
			o.convict(evidence.NoAuthority, c.says)
			r.issue("bank.test")
			o.poll(alert.NewCertificate)
		})
	}
}

func TestKeyBlockedWithNoAuthority(t *testing.T) {
	r, victim, o := scene(t)
	r.revoke(victim)
	r.do(deed{cert: victim, event: entry.KeyBlocked, authority: request(victim, victim, proof.Withdrawn)})
	o.convict(evidence.NoAuthority, "own report")
}

func TestRevocationThroughALookalike(t *testing.T) {
	r, victim, o := scene(t)
	lookalike := r.ca.Issue("victim.test")
	r.do(deed{cert: lookalike, id: victim.ID(), event: entry.Revoked, authority: request(lookalike, victim, proof.Withdrawn)})
	o.convict(evidence.SwappedCertificate, victim.ID().String())
}

func TestBrokenSCTs(t *testing.T) {
	bothModes(t, func(t *testing.T, mode option) {
		r, _, o := scene(t, mode)
		c := r.ca.Issue("victim.test")
		o.tell(sct(r.sct(c, 2), c))
		o.convict(evidence.BrokenSCT, "which is something else")

		o.tell(sct(r.sct(c, 4), c))
		o.poll() // the next head may hold it
		r.sign()
		o.convict(evidence.BrokenSCT, "a head of only 4 entries")

		// One that a CA embedded comes along with the certificate's staple.
		precert := r.ca.Issue("embedded.test", crltest.IsPrecert)
		var list cryptobyte.Builder
		list.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) {
			b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes(r.sct(precert, 0)) })
		})
		final := finalOf(r.ca, precert, "embedded.test", func(t *x509.Certificate, _ *crypto.Signer) {
			t.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 11129, 2, 4, 2}, Value: must(asn1.Marshal(list.BytesOrPanic()))}}
		})
		r.do(deed{cert: final, event: entry.Issued})
		o.tell(staples(r.staple(final)))
		o.convict(evidence.BrokenSCT, "at entry 0")
	})
}

func TestWhatSignaturesCannotShow(t *testing.T) {
	for says, cheat := range map[string]func(*rogue, *crltest.Cert, *owner){
		"does not have a blob": func(r *rogue, victim *crltest.Cert, _ *owner) { r.do(deed{cert: victim, event: entry.Revoked}) },
		"not signed by the issuer": func(r *rogue, _ *crltest.Cert, _ *owner) {
			r.do(deed{cert: r.ca.Issue("x.test"), event: entry.Issued, extra: func(e *entry.Extra) { e.Issuers = e.Issuers[1:] }})
		},
		"of another certificate": func(r *rogue, _ *crltest.Cert, _ *owner) {
			other := r.ca.Issue("y.test", crltest.IsPrecert).Chain[0].Raw
			r.do(deed{cert: r.ca.Issue("x.test", crltest.IsPrecert), event: entry.Issued, extra: func(e *entry.Extra) { e.Precert = other }})
		},
		"its ID is not": func(r *rogue, _ *crltest.Cert, _ *owner) {
			r.do(deed{cert: r.ca.Issue("x.test"), id: r.ca.Issue("victim.test").ID(), event: entry.Issued})
		},
		"still current": func(r *rogue, _ *crltest.Cert, _ *owner) {
			r.issue("x.test", lasting(time.Minute))
			r.world.Advance(2 * time.Hour)
			r.sign()
		},
		"from now": func(r *rogue, _ *crltest.Cert, _ *owner) {
			r.sign(func(h *proof.SignedHead) { h.Time = h.Time.Add(time.Hour) })
		},
		"does not show the entries": func(r *rogue, _ *crltest.Cert, o *owner) {
			o.tell(heads(r.sign(func(h *proof.SignedHead) { h.Size, h.Time = 99, h.Time.AddDate(1, 0, 0) })))
			r.world.Advance(time.Hour)
			r.sign()
		},
	} {
		t.Run(says, func(t *testing.T) {
			r, victim, o := scene(t)
			cheat(r, victim, o)
			a := o.poll(alert.Unproven)[0]
			if a.Evidence != "" || !strings.Contains(a.Message, says) || !strings.Contains(a.Message, "no evidence file") {
				t.Errorf("got %+v", a)
			}
			o.poll()
		})
	}
}
