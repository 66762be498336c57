package peers_test

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/proof"
)

// A pair is a log that follows a peer. Only the peer accepts the foreign root.
type pair struct {
	*crltest.World
	t                 *testing.T
	peer, log         *crltest.Log
	root, ca, foreign *crltest.Cert
}

func newPair(t *testing.T) *pair {
	p := &pair{World: crltest.NewWorld(t, time.Now()), t: t}
	p.root, p.foreign = p.Root("root"), p.Root("foreign")
	p.ca = p.root.Issue("ca", crltest.IsCA)
	p.peer = p.Log(node.Config{}, p.root.Chain[0], p.foreign.Chain[0])
	p.log = p.Log(node.Config{Peers: []*proof.Log{p.peer.Identity}, PeerInterval: 10 * time.Millisecond}, p.root.Chain[0])
	return p
}

func (p *pair) await(certs ...*crltest.Cert) {
	p.t.Helper()
	for _, c := range certs {
		tlstest.Eventually(p.t, c.Chain[0].Subject.CommonName+" is revoked", func() bool { return p.log.Status(c) == proof.Revoked })
	}
}

// catchUp returns once the log has been through the peer's entries so far.
func (p *pair) catchUp() {
	p.t.Helper()
	marker := p.ca.Issue("marker.test")
	p.peer.Revoke(marker, proof.Withdrawn)
	p.await(marker)
}

func (p *pair) count(result string) string {
	return p.log.Metric(fmt.Sprintf(`ctstaple_log_peer_revocations_total{peer=%q,result=%q}`, p.peer.Identity.URL(), result))
}

func (p *pair) intercept(f func(http.ResponseWriter, *http.Request) bool) { p.peer.Intercept.Store(&f) }

func TestKeyRequestReachesThePeer(t *testing.T) {
	p := newPair(t)
	logged, precert, unseen, good := p.ca.Issue("a.test"), p.ca.Issue("b.test", crltest.IsPrecert), p.ca.Issue("c.test"), p.ca.Issue("d.test")
	sibling := p.ca.Issue("e.test", crltest.KeyOf(logged))
	p.log.Admit(logged, precert, good, sibling)
	for _, c := range []*crltest.Cert{logged, precert, unseen} {
		p.peer.Revoke(c, proof.Withdrawn)
		p.await(c)
		crltest.Refused(t, p.log.Submit(c), refusal.Revoked, "revoked")
	}
	p.log.Expect(proof.Current, good, sibling)
}

func TestKeyBlockReachesThePeer(t *testing.T) {
	p := newPair(t)
	for _, issuer := range []*crltest.Cert{p.ca, p.foreign} {
		named := issuer.Issue("named.test")
		there, here := p.ca.Issue("there.test", crltest.KeyOf(named)), p.ca.Issue("here.test", crltest.KeyOf(named))
		p.peer.Admit(there)
		p.log.Admit(here)
		p.peer.Revoke(named, proof.KeyCompromise)
		p.await(there, here)
		crltest.Refused(t, p.log.Submit(p.ca.Issue("new.test", crltest.KeyOf(named))), refusal.KeyBlocked, "compromised")
	}
}

func TestCRLReachesThePeer(t *testing.T) {
	p := newPair(t)
	both, there, here, neither := p.ca.Issue("a.test"), p.ca.Issue("b.test", crltest.IsPrecert), p.ca.Issue("c.test"), p.ca.Issue("d.test")
	p.peer.Admit(both, there)
	p.log.Admit(both, here)
	list := p.ca.CRL(both, there, here, neither)
	var downloads atomic.Int64
	p.intercept(func(_ http.ResponseWriter, r *http.Request) bool {
		if strings.HasSuffix(r.URL.Path, fmt.Sprintf("%x", sha256.Sum256(list))) {
			downloads.Add(1)
		}
		return false
	})
	crltest.Must(p.peer.Push(list))
	p.await(both, there, here)
	crltest.Refused(t, p.log.Submit(neither), refusal.Revoked, "revoked")
	if downloads.Load() != 1 {
		t.Errorf("the list was fetched %d times", downloads.Load())
	}
}

func TestSupersededCRLStillCounts(t *testing.T) {
	p := newPair(t)
	there, here := p.ca.Issue("a.test"), p.ca.Issue("b.test")
	p.peer.Admit(there)
	p.log.Admit(here)
	older := p.ca.CRL(there, here)
	crltest.Must(p.log.Push(p.ca.CRL()))
	crltest.Must(p.peer.Push(older))
	p.await(there, here)
}

func TestRevokedIntermediateCountsOnlyOnItsOwnPath(t *testing.T) {
	p := newPair(t)
	rogue := p.root.Issue("rogue", crltest.IsCA)
	cross, sub := rogue.Issue("ca", crltest.IsCA, crltest.KeyOf(p.ca)), rogue.Issue("sub", crltest.IsCA)
	victim, unseen, below := p.ca.Issue("a.test"), p.ca.Issue("b.test"), sub.Issue("c.test")
	p.log.Admit(victim, below)
	p.peer.Admit(victim.Via(cross), unseen.Via(cross), below)
	crltest.Must(p.peer.Push(rogue.CRL(cross, sub)))
	p.catchUp()
	p.log.Expect(proof.Revoked, below)
	p.log.Expect(proof.Current, victim)
	crltest.Refused(t, p.log.Submit(unseen.Via(cross)), refusal.Revoked, "issuer")
	p.log.Admit(unseen)
}

func TestForeignRoots(t *testing.T) {
	p := newPair(t)
	foreign, crossed := p.foreign.Issue("a.test"), p.ca.Issue("b.test")
	p.log.Admit(crossed)
	p.peer.Revoke(foreign, proof.Withdrawn)
	p.peer.Revoke(crossed.Via(p.foreign.Issue("ca", crltest.IsCA, crltest.KeyOf(p.ca))), proof.Withdrawn)
	p.await(crossed)
	p.log.Expect(proof.Unknown, foreign)
	if p.count("foreign") != "1" {
		t.Errorf("%q foreign entries", p.count("foreign"))
	}

	// A root that is added later brings no revoked certificate back.
	roots := certfile.EncodeChain([][]byte{p.root.Chain[0].Raw, p.foreign.Chain[0].Raw})
	if err := errors.Join(os.WriteFile(p.log.Config.Dir.RootsFile(), roots, 0o600), p.log.Node().ReloadRoots()); err != nil {
		t.Fatal(err)
	}
	p.await(foreign)
}

func TestLaterKeysAndSHA1ReachThePeer(t *testing.T) {
	p := newPair(t)
	bySibling, bySuccessor, bySHA1, good := p.ca.Issue("a.test"), p.ca.Issue("b.test"), p.ca.Issue("c.test"), p.ca.Issue("d.test")
	unseen := p.ca.Issue("e.test")
	p.log.Admit(bySibling, bySuccessor, bySHA1, good)
	p.peer.Admit(bySibling, bySuccessor, bySHA1, good, unseen)

	sibling, successor := p.root.Issue("ca", crltest.IsCA), p.ca.Issue("ca", crltest.IsCA)
	crltest.Must(p.peer.Push(sibling.CRL(bySibling), sibling))
	crltest.Must(p.peer.Push(successor.CRL(bySuccessor, unseen), successor))
	crltest.Must(p.peer.Push(p.ca.CRLWith(crltest.SHA1, bySHA1)))
	p.await(bySibling, bySuccessor, bySHA1, unseen)
	p.log.Expect(proof.Current, good)
}

func TestFalseAuthoritiesRevokeNothing(t *testing.T) {
	p := newPair(t)
	victim, other := p.ca.Issue("victim.test"), p.ca.Issue("other.test")
	p.log.Admit(victim)
	blobs := make(map[string][]byte)
	put := func(b []byte) entry.Digest {
		blobs[fmt.Sprintf("%s%x", api.PathBlob, sha256.Sum256(b))] = b
		return sha256.Sum256(b)
	}
	request := func(signer, named *crltest.Cert, reason proof.Reason) entry.Digest {
		r := crltest.Must(proof.SignRevocation(signer.Key, named.ID(), reason))
		return put(crltest.Must(entry.Authority{Request: &r}.Bytes()))
	}
	list := func(signer *crltest.Cert, listed ...*crltest.Cert) entry.Digest {
		return put(crltest.Must(entry.Authority{CRL: &entry.CRLAuthority{Digest: put(signer.CRL(listed...)), Issuers: signer.Chain.Raw()}}.Bytes()))
	}
	entries := []api.Entry{{Leaf: []byte("not a leaf")}}
	for _, authority := range []entry.Digest{
		request(other, victim, proof.Withdrawn), request(other, victim, proof.KeyCompromise), request(victim, other, proof.Withdrawn),
		list(p.ca, other), list(p.Root("ca"), victim), list(p.root, victim), list(p.foreign, victim), put([]byte("not an authority")),
	} {
		leaf := entry.Leaf{Time: p.Now(), Cert: entry.Cert{DER: victim.Chain[0].Raw}, Event: entry.Revoked, ID: victim.ID(), Authority: authority}
		entries = append(entries, api.Entry{Leaf: leaf.Bytes(), Extra: crltest.Must(entry.Extra{Issuers: p.ca.Chain.Raw()}.Bytes())})
	}
	p.intercept(func(w http.ResponseWriter, r *http.Request) bool {
		if blob, ok := blobs[r.URL.Path]; ok {
			_, _ = w.Write(blob)
			return true
		}
		start, err := strconv.Atoi(r.URL.Query().Get("start"))
		return r.URL.Path == api.PathEntries && err == nil && start < len(entries) && json.NewEncoder(w).Encode(api.Entries{Entries: entries[start:]}) == nil
	})
	for range entries {
		p.peer.Revoke(p.ca.Issue("replaced.test"), proof.Withdrawn)
	}
	p.catchUp()
	p.log.Expect(proof.Current, victim)
	if p.count("invalid") != fmt.Sprint(len(entries)) {
		t.Errorf("%q of %d entries were found invalid", p.count("invalid"), len(entries))
	}
}

func TestEntryThatCannotBeReadIsTriedAgain(t *testing.T) {
	p := newPair(t)
	cert := p.ca.Issue("a.test")
	p.peer.Admit(cert)
	list := p.ca.CRL(cert)
	p.intercept(func(w http.ResponseWriter, r *http.Request) bool {
		if !strings.HasSuffix(r.URL.Path, fmt.Sprintf("%x", sha256.Sum256(list))) {
			return false
		}
		_, _ = w.Write(list[:len(list)/2])
		return true
	})
	crltest.Must(p.peer.Push(list))
	p.catchUp()
	p.log.Restart()
	p.catchUp()
	p.log.Expect(proof.Unknown, cert)
	p.peer.Intercept.Store(nil)
	p.await(cert)
}

func TestPlaceSurvivesRestart(t *testing.T) {
	p := newPair(t)
	p.catchUp()
	p.catchUp() // the first pass has ended, and so stored its place
	p.log.Restart(func(store.Store) {
		p.intercept(func(_ http.ResponseWriter, r *http.Request) bool {
			if r.URL.Query().Get("start") == "0" {
				t.Errorf("the log started over: %s", r.URL)
			}
			return false
		})
	})
	p.catchUp()
}

func TestFalseAnswerCannotSkipTheFuture(t *testing.T) {
	p := newPair(t)
	var told atomic.Bool
	p.intercept(func(w http.ResponseWriter, r *http.Request) bool {
		return r.URL.Path == api.PathRevocations && !told.Swap(true) && json.NewEncoder(w).Encode(api.Revocations{Next: 1 << 40}) == nil
	})
	p.peer.Admit(p.ca.Issue("a.test"))
	tlstest.Eventually(t, "the log has asked", told.Load)
	p.catchUp()
}

func TestLogsMayFollowEachOther(t *testing.T) {
	p := newPair(t)
	p.peer.Config.Peers, p.peer.Config.PeerInterval = []*proof.Log{p.log.Identity, p.peer.Identity, p.log.Identity}, 10*time.Millisecond
	p.peer.Restart()
	cert := p.ca.Issue("a.test")
	p.log.Revoke(cert, proof.KeyCompromise)
	tlstest.Eventually(t, "the peer has followed", func() bool { return p.peer.Node().Log.Stats().Size == 2 })
	p.catchUp()
	if size := p.log.Node().Log.Stats().Size; size != 3 {
		t.Errorf("want a revocation, a key block and the marker, got %d entries", size)
	}
}
