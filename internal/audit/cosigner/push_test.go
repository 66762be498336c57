package cosigner_test

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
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
