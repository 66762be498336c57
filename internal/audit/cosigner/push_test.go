package cosigner_test

import (
	"bytes"
	"crypto/x509"
	"fmt"
	"io"
	"math/big"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/proof"
)

func TestARefusalOfACRLNamesWhoRefuses(t *testing.T) {
	s := newScene(t)
	m, c := s.member(), s.logged("example.test")
	m.signs(s.head(), c)
	unknown := s.Root("unknown")
	older := s.ca.CRL()
	s.Advance(time.Minute)
	newer := s.ca.CRL()
	must(s.log.Push(newer))
	check(t, m.push(newer))

	for _, try := range []struct {
		list            []byte
		issuers         [][]byte
		code            refusal.Code
		ofLog, ofMember string
	}{
		{older, nil, refusal.BadCRL, "older than one that the log has", "older than one that the cosigner has"},
		{unknown.CRL(), nil, refusal.UnknownRoot, "the log has not met", "the cosigner has not met"},
		{unknown.CRL(), unknown.Chain.Raw(), refusal.UnknownRoot, "not a root that this log accepts", "none of this cosigner's roots"},
	} {
		_, err := s.log.API.PushCRL(t.Context(), bytes.NewReader(try.list), try.issuers)
		crltest.Refused(t, err, try.code, try.ofLog)
		_, err = m.PushCRL(t.Context(), bytes.NewReader(try.list), try.issuers)
		crltest.Refused(t, err, try.code, try.ofMember)
	}
}

func TestListsBesideARefusedOneArePromisedToo(t *testing.T) {
	s := newScene(t)
	s.deafen()
	m, c := s.member(), s.logged("example.test")
	m.signs(s.head(), c)
	restore := m.backUp(m.ledger())

	unknown := s.Root("unknown")
	if err := m.push(slices.Concat(unknown.CRL(), unknown.CRL())); err == nil || refusal.IsPartial(err) {
		t.Errorf("with no good list: %v", err)
	}
	if err := m.push(slices.Concat(unknown.CRL(), s.ca.CRL(c))); !refusal.IsPartial(err) {
		t.Errorf("with one good list: %v", err)
	}
	restore()
	m.wantNoStart("an old copy, which lacks 1 of the revocations")
}

func TestListsDisplacedInAnOutageAreRelayed(t *testing.T) {
	numbered := func(n int64) func(*x509.RevocationList) {
		return func(l *x509.RevocationList) { l.Number = big.NewInt(n) }
	}
	for name, c := range map[string]struct {
		pause   time.Duration
		numbers [4]int64
	}{
		"holds lifted one by one": {pause: time.Minute, numbers: [4]int64{1, 2, 3, 4}},
		"within one second":       {numbers: [4]int64{9, 10, 11, 12}},
		"of one edition":          {numbers: [4]int64{1, 1, 1, 1}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t)
			s.deafen()
			m, good := s.member(often), s.logged("good.test")
			m.signs(s.head(), good)
			var listed []*crltest.Cert
			for _, number := range c.numbers {
				s.Advance(c.pause)
				listed = append(listed, s.logged("example.test"))
				check(t, m.push(s.ca.CRLWith(numbered(number), listed[len(listed)-1])))
			}
			m.restart()
			m.awaitUnrelayed(len(listed))

			s.log.Intercept.Store(nil)
			m.awaitUnrelayed(0)
			s.log.Expect(proof.Revoked, listed...)
			s.log.Expect(proof.Current, good)

			// Only the kept list is offered after the next start.
			s.deafen()
			m.restart()
			m.awaitUnrelayed(1)
		})
	}
}

func TestAListThatCannotGetThroughHoldsBackNoOtherCA(t *testing.T) {
	for name, c := range map[string]struct {
		stop      func(http.ResponseWriter)
		overtaken bool // by its own CA's later list
	}{
		"413": {stop: func(w http.ResponseWriter) { w.WriteHeader(http.StatusRequestEntityTooLarge) }, overtaken: true},
		"504": {stop: func(w http.ResponseWriter) { w.WriteHeader(http.StatusGatewayTimeout) }},
		"cut": {stop: func(http.ResponseWriter) { panic(http.ErrAbortHandler) }},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t)
			held, later, other := s.logged("held.test"), s.logged("later.test"), s.stray.Issue("other.test")
			s.log.Admit(other)
			stuck := s.ca.CRL(held)
			s.intercept(func(w http.ResponseWriter, r *http.Request) bool {
				body, _ := io.ReadAll(r.Body) // the log refuses one that is cut short
				r.Body = io.NopCloser(bytes.NewReader(body))
				isStuck := bytes.Contains(body, stuck)
				if isStuck {
					c.stop(w)
				}
				return isStuck
			})
			m := s.member(often)
			m.signs(s.head(), held, other)

			for _, list := range [][]byte{stuck, s.ca.CRL(later), s.stray.CRL(other)} {
				check(t, m.push(list))
			}
			tlstest.Eventually(t, "the other CA's list", func() bool { return s.log.Status(other) == proof.Revoked })
			if c.overtaken {
				m.awaitUnrelayed(1)
				s.log.Expect(proof.Revoked, later)
				return
			}

			m.awaitUnrelayed(2)
			s.log.Intercept.Store(nil)
			m.awaitUnrelayed(0)
			s.log.Expect(proof.Revoked, held, later)
		})
	}
}

func TestAPushThatHangsCountsAsUnrelayed(t *testing.T) {
	s := newScene(t)
	m, c := s.member(), s.logged("example.test")
	m.signs(s.head(), c)
	s.intercept(func(_ http.ResponseWriter, r *http.Request) bool {
		if r.URL.Path == api.PathCRL {
			<-t.Context().Done()
		}
		return r.URL.Path == api.PathCRL
	})
	check(t, m.push(s.ca.CRL(c)))
	m.awaitUnrelayed(1)
}

func (m *member) awaitUnrelayed(n int) {
	m.t.Helper()
	tlstest.Eventually(m.t, fmt.Sprint(n, " revocations to wait for the log"), func() bool {
		_, metrics := m.get("/metrics")
		return strings.Contains(metrics, fmt.Sprintf("ctstaple_cosigner_unrelayed_revocations %d\n", n))
	})
}

// A log revokes by a list that it has no room for. A cosigner does not, and must not say that it has.
func TestACRLWithoutRoomIsNotSaidToRevoke(t *testing.T) {
	testenv.NeedFull(t)
	const listsPerIssuer = 2048
	s := newScene(t)
	s.deafen()
	m, c := s.member(), s.logged("example.test")
	m.signs(s.head(), c)
	for i := range listsPerIssuer {
		check(t, m.push(s.ca.CRLWith(crltest.Shard(s.URL(fmt.Sprint(i))))))
	}

	crltest.Refused(t, m.push(s.ca.CRL(c)), refusal.TooLarge, "the cosigner cannot keep this CRL, and so has not applied it")
	m.signs(s.head(), c)
}
