package cosigning_test

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/cosigning"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/proof"
)

// A blobServer is the part of a member that shows its authorities.
type blobServer struct {
	blobs  *http.ServeMux
	client *api.Client
}

func newBlobServer(t *testing.T) blobServer {
	blobs := http.NewServeMux()
	server := httptest.NewServer(blobs)
	t.Cleanup(server.Close)
	return blobServer{blobs: blobs, client: &api.Client{URL: server.URL}}
}

func (s blobServer) publishAs(name entry.Digest, blob []byte) {
	s.blobs.HandleFunc(api.PathBlob+hex.EncodeToString(name[:]), func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(blob) })
}

func (s blobServer) publish(blob []byte) entry.Digest {
	name := sha256.Sum256(blob)
	s.publishAs(name, blob)
	return name
}

// One member's revocation is enough to replace a certificate and to end its connections.
func TestAMemberCannotInventARevocation(t *testing.T) {
	w := crltest.NewWorld(t, time.Now())
	root := w.Root("root")
	ca, laterKey := root.Issue("ca", crltest.IsCA), root.Issue("ca", crltest.IsCA)
	own := ca.Issue("example.test")
	sameKey, neighbour := ca.Issue("other.test", crltest.KeyOf(own)), ca.Issue("neighbour.test")

	// A stray root can take the CA's name, and can certify the CA's real key too.
	stray := w.Root("stray")
	namesake, crossSigned := stray.Issue("ca", crltest.IsCA), stray.Issue("ca", crltest.IsCA, crltest.KeyOf(ca))

	member := newBlobServer(t)
	byList := func(list []byte, issuer *crltest.Cert, succession ...[]byte) entry.Authority {
		return entry.Authority{CRL: &entry.CRLAuthority{Digest: member.publish(list), Issuers: [][]byte{issuer.Chain[0].Raw}, Succession: succession}}
	}
	byRequest := func(signer, of *crltest.Cert, reason proof.Reason) entry.Authority {
		return entry.Authority{Request: new(crltest.Must(proof.SignRevocation(signer.Key, of.ID(), reason)))}
	}

	for _, c := range []struct {
		name      string
		authority entry.Authority
		revokes   bool
	}{
		{"its CA's list", byList(ca.CRL(own), ca), true},
		{"a list from its CA's later key", byList(laterKey.CRL(own), ca, laterKey.Chain.Raw()...), true},
		{"its CA's list of another certificate", byList(ca.CRL(neighbour), ca), false},
		{"a namesake's list", byList(namesake.CRL(own), namesake), false},
		{"a namesake's list, as its CA's", byList(namesake.CRL(own), ca), false},
		{"a namesake as the later key", byList(namesake.CRL(own), ca, namesake.Chain.Raw()...), false},
		{"the same, under a parent of both", byList(namesake.CRL(own), crossSigned, namesake.Chain.Raw()...), false},
		{"its withdrawal", byRequest(own, own, proof.Withdrawn), true},
		{"its key's compromise, reported for another certificate", byRequest(own, sameKey, proof.KeyCompromise), true},
		{"the withdrawal of another certificate for its key", byRequest(own, sameKey, proof.Withdrawn), false},
		{"another key's request", byRequest(neighbour, own, proof.KeyCompromise), false},
	} {
		claim := member.publish(crltest.Must(c.authority.Bytes()))
		check := cosigning.NewClaimCheck(member.client, 1<<20)
		shown, err := check(t.Context(), claim[:], cosigning.Cert{ID: own.ID(), Chain: own.Chain})
		if revokes := shown != nil; revokes != c.revokes || errors.Is(err, cosigning.ErrDown) {
			t.Errorf("%s: %v, %v", c.name, shown, err)
		}
	}
}

// A member names a new list for each certificate. Each is from a CA that the caller does not know,
// which is no lie, so only the bound ends the downloads.
func TestAMemberCannotFillItsClientsMemory(t *testing.T) {
	w := crltest.NewWorld(t, time.Now())
	own, other := w.Root("root").Issue("example.test"), w.Root("other root").Issue("other", crltest.IsCA)
	list := other.CRL()

	member := newBlobServer(t)
	var claims []entry.Digest
	var claimBytes int
	for i := range byte(4) {
		authority := crltest.Must(entry.Authority{CRL: &entry.CRLAuthority{Digest: entry.Digest{i}, Issuers: [][]byte{other.Chain[1].Raw, other.Chain[0].Raw}}}.Bytes())
		claims = append(claims, member.publish(authority))
		claimBytes = len(authority) + len(list)
		member.publishAs(entry.Digest{i}, list)
	}

	check := cosigning.NewClaimCheck(member.client, int64(3*claimBytes+1))
	for i, claim := range claims {
		shown, err := check(t.Context(), claim[:], cosigning.Cert{ID: own.ID(), Chain: own.Chain})
		if shown != nil || (err == nil) != (i < 3) || err != nil && !errors.Is(err, cosigning.ErrDown) {
			t.Errorf("claim %d: %v, %v", i, shown, err)
		}
	}
}
