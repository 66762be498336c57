package tlshook

import (
	"crypto/tls"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
)

// newPair returns a client, and the certificates of a server that it trusts.
func newPair(t *testing.T) (*tls.Config, []tls.Certificate) {
	ca, err := testca.New(time.Now)
	if err != nil {
		t.Fatal(err)
	}
	cert, err := ca.Sign(ca.Template("a.example"), nil)
	if err != nil {
		t.Fatal(err)
	}
	return &tls.Config{RootCAs: ca.Pool(), ServerName: "a.example"}, []tls.Certificate{cert}
}

func counting(edits *int) Edit {
	return func(*tls.ClientHelloInfo) func(*tls.Config) {
		return func(*tls.Config) { *edits++ }
	}
}

func TestEditsStartFromTheCloneInUse(t *testing.T) {
	client, certs := newPair(t)
	var edits int
	owner := new(tls.Config)
	AddEdit(owner, counting(&edits))

	inUse := owner.Clone()
	inUse.Certificates = certs
	inUse.MaxVersion = tls.VersionTLS12
	state, err := tlstest.Handshake(t, client, inUse)
	if err != nil || state.Version != tls.VersionTLS12 || edits != 1 {
		t.Errorf("version %x after %d edits: %v; has crypto/tls moved what configInForce reads?", state.Version, edits, err)
	}
}

func TestUnrelatedConfigurationDoesNotReplaceTheOwner(t *testing.T) {
	client, certs := newPair(t)
	tenant := &tls.Config{Certificates: certs, ClientAuth: tls.RequireAnyClientCert}
	AddEdit(tenant, counting(new(int)))
	front := &tls.Config{Certificates: certs, GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		return tenant.GetConfigForClient(hello)
	}}
	if _, err := tlstest.Handshake(t, client, front); err == nil {
		t.Error("the tenant's ClientAuth was lost")
	}
}

func TestCloneSharesNoLaterEdit(t *testing.T) {
	client, certs := newPair(t)
	var shared, later int
	base := &tls.Config{Certificates: certs}
	AddEdit(base, counting(&shared))
	derived := Clone(base)
	AddEdit(derived, counting(&later))
	for _, server := range []*tls.Config{base, derived} {
		if _, err := tlstest.Handshake(t, client, server); err != nil {
			t.Fatal(err)
		}
	}
	if shared != 2 || later != 1 {
		t.Errorf("the shared edit ran %d times, and the later one %d", shared, later)
	}
}

func TestEditedConnectionsResume(t *testing.T) {
	client, certs := newPair(t)
	fresh := func(*tls.ClientHelloInfo) (*tls.Config, error) { return &tls.Config{Certificates: certs}, nil }
	for name, server := range map[string]*tls.Config{"the listener's": {Certificates: certs}, "chosen": {GetConfigForClient: fresh}} {
		AddEdit(server, counting(new(int)))
		client.ClientSessionCache = tls.NewLRUClientSessionCache(1)
		for _, want := range []bool{false, true} {
			if state, err := tlstest.Handshake(t, client, server); err != nil || state.DidResume != want {
				t.Errorf("%s: resumed %v, %v", name, state.DidResume, err)
			}
		}
	}
}
