package cosigner_test

import (
	"bytes"
	"fmt"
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
