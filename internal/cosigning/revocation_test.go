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
)

// A member names a new list for each certificate. Each is from a CA that the caller does not know,
// which is no lie, so only the bound ends the downloads.
func TestAMemberCannotFillItsClientsMemory(t *testing.T) {
	w := crltest.NewWorld(t, time.Now())
	own, other := w.Root("root").Issue("example.test"), w.Root("other root").Issue("other", crltest.IsCA)
	list := other.CRL()

	blobs := http.NewServeMux()
	publish := func(blob []byte, name entry.Digest) {
		blobs.HandleFunc(api.PathBlob+hex.EncodeToString(name[:]), func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(blob) })
	}
	var claims []entry.Digest
	var claimBytes int
	for i := range byte(4) {
		authority := crltest.Must(entry.Authority{CRL: &entry.CRLAuthority{Digest: entry.Digest{i}, Issuers: [][]byte{other.Chain[1].Raw, other.Chain[0].Raw}}}.Bytes())
		claims = append(claims, sha256.Sum256(authority))
		claimBytes = len(authority) + len(list)
		publish(authority, claims[i])
		publish(list, entry.Digest{i})
	}
	server := httptest.NewServer(blobs)
	defer server.Close()

	check := cosigning.NewClaimCheck(&api.Client{URL: server.URL}, int64(3*claimBytes+1))
	for i, claim := range claims {
		shown, err := check(t.Context(), claim[:], cosigning.Cert{ID: own.ID(), Chain: own.Chain})
		if shown != nil || (err == nil) != (i < 3) || err != nil && !errors.Is(err, cosigning.ErrDown) {
			t.Errorf("claim %d: %v, %v", i, shown, err)
		}
	}
}
