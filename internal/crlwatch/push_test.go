package crlwatch_test

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"io"
	"math/big"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/proof"
)

func TestPushedListRevokes(t *testing.T) {
	s := newScene(t, crlwatch.Policy{})
	listed, onHold, removed, good := s.ca.Issue("a.test"), s.ca.Issue("b.test"), s.ca.Issue("c.test"), s.ca.Issue("d.test")
	twin := s.root.Issue("other", crltest.IsCA).Issue("e.test", func(c *x509.Certificate, _ *crypto.Signer) { c.SerialNumber = listed.Chain[0].SerialNumber })
	s.log.Admit(listed, onHold, removed, good, twin)

	list := s.ca.CRL(listed)
	if got := s.push(pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: list})); got.Revoked != 1 || got.Entries != 1 || got.Stale {
		t.Errorf("got %+v", got)
	}
	if got := s.push(list); got.Revoked != 0 {
		t.Errorf("the second time: %+v", got)
	}
	s.push(s.ca.CRLWith(withReason(6), onHold))
	s.push(s.ca.CRLWith(withReason(8), removed))
	s.push(s.ca.CRLWith(withReason(8), onHold))
	s.log.Expect(proof.Revoked, listed, onHold)
	s.log.Expect(proof.Current, removed, good, twin)

	stale := s.ca.CRL(good)
	s.after(48 * time.Hour)
	if got := s.push(stale); got.Revoked != 1 || !got.Stale {
		t.Errorf("a stale list: %+v", got)
	}
}

func TestPushRefusals(t *testing.T) {
	s := newScene(t, crlwatch.Policy{})
	cert := s.ca.Issue("a.test")
	s.log.Admit(cert)
	older := s.ca.CRL(cert)
	s.push(s.ca.CRL())
	unmet, foreign := s.root.Issue("unmet", crltest.IsCA), s.Root("foreign").Issue("sub", crltest.IsCA)
	notCA := s.ca.Issue("b.test", func(c *x509.Certificate, _ *crypto.Signer) {
		c.KeyUsage, c.SubjectKeyId = x509.KeyUsageCRLSign, []byte{1}
	})
	early := func(l *x509.RevocationList) { l.ThisUpdate = l.ThisUpdate.Add(time.Hour) }
	for _, c := range []struct {
		list   []byte
		issuer []*crltest.Cert
		code   refusal.Code
		text   string
	}{
		{older, nil, refusal.BadCRL, "older than"},
		{s.Root("ca").CRL(cert), nil, refusal.BadCRL, "not signed with the issuer's key"},
		{s.ca.CRLWith(early, cert), nil, refusal.BadCRL, "not yet valid"},
		{s.ca.CRLWith(crltest.WithExtension(99, true, []byte{5, 0}), cert), nil, refusal.BadCRL, "critical extension"},
		{cert.Chain[0].Raw, nil, refusal.BadCRL, "malformed"},
		{nil, nil, refusal.BadCRL, "empty"},
		{[]byte{0x30, 0x84, 0x10, 0, 0, 0, 0x30}, nil, refusal.TooLarge, "128 MiB"},
		{unmet.CRL(), nil, refusal.UnknownRoot, "send its certificate chain"},
		{foreign.CRL(), []*crltest.Cert{foreign}, refusal.UnknownRoot, "not a root"},
		{notCA.CRL(), []*crltest.Cert{notCA}, refusal.UnknownRoot, "the log has not met"},
	} {
		_, err := s.log.Push(c.list, c.issuer...)
		crltest.Refused(t, err, c.code, c.text)
	}
	s.log.Expect(proof.Current, cert)
	if got := s.health(); got.Lists != 1 {
		t.Errorf("got %+v", got)
	}
}

// post hands the route a body as it is.
func (s *scene) post(contentType string, body io.Reader, length int64) (code refusal.Code) {
	r, w := httptest.NewRequest(http.MethodPost, api.PathCRL, body), httptest.NewRecorder()
	r.Header.Set("Content-Type", contentType)
	r.ContentLength = length
	s.log.Node().Handler.ServeHTTP(w, r)
	var answer refusal.Error
	check(s.tb, json.Unmarshal(w.Body.Bytes(), &answer))
	return answer.Code
}

const formType, formEnd = "multipart/form-data; boundary=edge", "--edge--\r\n"

func formPart(name string, content []byte) string {
	return "--edge\r\nContent-Disposition: form-data; name=" + name + "\r\n\r\n" + string(content) + "\r\n"
}

func TestUploadForms(t *testing.T) {
	s := newScene(t, crlwatch.Policy{})
	der := s.root.CRL()
	list, issuer := formPart("crl", der), formPart("issuer", s.ca.Chain[0].Raw)
	for body, want := range map[string]refusal.Code{
		issuer + list + formEnd:                     "",
		issuer + formEnd:                            refusal.Malformed,
		list + list + formEnd:                       refusal.Malformed,
		list[:len(list)-20]:                         refusal.Malformed,
		formPart("file", der) + formEnd:             refusal.Malformed,
		strings.Repeat(issuer, 17) + list + formEnd: refusal.TooLarge,
	} {
		if got := s.post(formType, strings.NewReader(body), -1); got != want {
			t.Errorf("got %q, want %q for %q", got, want, body)
		}
	}
	if got := s.post("application/pkix-crl", bytes.NewReader(der), -1); got != "" {
		t.Errorf("a bare list: %q", got)
	}
	if got := s.post("application/pkix-crl", bytes.NewReader(der), 193<<20); got != refusal.TooLarge {
		t.Errorf("a long body: %q", got)
	}
}

// A CA's list may take longer to arrive than a server allows any other request.
func TestUploadOutlastsTheServersTimeouts(t *testing.T) {
	s := newScene(t, crlwatch.Policy{})
	server := httptest.NewUnstartedServer(s.log.Node().Handler)
	server.Config.ReadHeaderTimeout, server.Config.ReadTimeout, server.Config.WriteTimeout = time.Minute, time.Second, time.Second
	server.Start()
	defer server.Close()
	list := s.root.CRL()
	body, sender := io.Pipe()
	time.AfterFunc(1200*time.Millisecond, func() {
		_, err := sender.Write(list)
		sender.CloseWithError(err)
	})
	_, err := (&api.Client{URL: server.URL}).PushCRL(t.Context(), body, nil)
	check(t, err)
}

func FuzzUploadForm(f *testing.F) {
	s := newScene(f, crlwatch.Policy{})
	f.Add(formPart("issuer", s.ca.Chain[0].Raw) + formPart("crl", s.ca.CRL()) + formEnd)
	f.Add(formEnd)
	f.Fuzz(func(t *testing.T, body string) {
		s := *s
		s.tb = t
		if s.post(formType, strings.NewReader(body), -1) == refusal.Unavailable {
			t.Error("bad input was taken for the log's own trouble")
		}
	})
}

func TestRogueCrossSignerRevokesNothing(t *testing.T) {
	s := newScene(t, crlwatch.Policy{})
	rogue := s.root.Issue("rogue", crltest.IsCA)
	cross := rogue.Issue("ca", crltest.IsCA, crltest.KeyOf(s.ca))
	logged, unlogged := s.ca.Issue("a.test"), s.ca.Issue("b.test")
	s.log.Admit(logged, logged.Via(cross))
	s.push(rogue.CRL(cross, logged, unlogged), rogue)

	crltest.Refused(t, s.log.Submit(logged.Via(cross)), refusal.Revoked, `issuer "CN=ca" has been revoked`)
	crltest.Refused(t, s.log.Submit(unlogged.Via(cross)), refusal.Revoked, `issuer "CN=ca" has been revoked`)
	s.log.Expect(proof.Unknown, unlogged)
	s.log.Admit(unlogged)
	s.log.Expect(proof.Current, logged, unlogged)
}

func TestCrossCertificateSheltersNothing(t *testing.T) {
	s := newScene(t, crlwatch.Policy{})
	noCRLSign := func(c *x509.Certificate, _ *crypto.Signer) { c.KeyUsage = x509.KeyUsageCertSign }
	cross := s.root.Issue("ca", crltest.IsCA, crltest.KeyOf(s.ca), noCRLSign)
	sub := s.ca.Issue("sub", crltest.IsCA)
	before, after, below := s.ca.Issue("a.test"), s.ca.Issue("b.test"), sub.Issue("c.test")
	s.log.Admit(before.Via(cross), below.Via(sub.Via(cross)))
	s.push(s.ca.CRL(before, after, sub), s.ca)
	crltest.Refused(t, s.log.Submit(after.Via(cross)), refusal.Revoked, "revoked")
	s.log.Expect(proof.Revoked, before, after, below)
}

func TestListThatComesDuringASubmission(t *testing.T) {
	for _, direct := range []bool{true, false} {
		s := newScene(t, crlwatch.Policy{})
		cert := s.ca.Issue("a.test")
		check(t, s.watcher().Check(t.Context(), cert.Chain))
		if direct {
			s.push(s.ca.CRL(cert), s.ca)
		} else {
			s.push(s.root.CRL(s.ca))
		}
		crltest.Must(s.log.Node().Log.Submit(t.Context(), cert.Chain))
		crltest.Refused(t, s.watcher().Recheck(t.Context(), cert.Chain), refusal.Revoked, "revoked")
		s.log.Expect(proof.Revoked, cert)
	}
}

func TestListWithoutRoomStillRevokes(t *testing.T) {
	s := newScene(t, crlwatch.Policy{})
	s.watcher().SetIssuerLimits(1, 1, 2)
	a, b := s.ca.Issue("a.test"), s.ca.Issue("b.test")
	s.log.Admit(a, b)
	s.push(s.ca.CRL())
	_, err := s.log.Push(s.ca.CRLWith(padded(2), a))
	crltest.Refused(t, err, refusal.TooLarge, "2 serial numbers of one issuer")
	_, err = s.log.Push(s.ca.CRLWith(crltest.Shard(s.URL("shard")), b))
	crltest.Refused(t, err, refusal.TooLarge, "the log has revoked the certificates that this CRL lists, but cannot keep it: it holds at most 1 lists")
	s.log.Expect(proof.Revoked, a, b)
	s.push(s.root.CRL()) // another issuer has room
}

// padded adds n entries of 35 bytes.
func padded(n int) func(*x509.RevocationList) {
	return func(l *x509.RevocationList) {
		base := new(big.Int).Lsh(big.NewInt(1), 126)
		for i := range n {
			l.RevokedCertificateEntries = append(l.RevokedCertificateEntries,
				x509.RevocationListEntry{SerialNumber: new(big.Int).Add(base, big.NewInt(int64(i))), RevocationTime: l.ThisUpdate})
		}
	}
}
