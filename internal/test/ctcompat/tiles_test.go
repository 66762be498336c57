package ctcompat_test

import (
	"bytes"
	"crypto/sha256"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/protocol/tile"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
)

func TestTilesHoldWhatGetEntriesGives(t *testing.T) {
	h := newHistory(t)
	h.unfold(t, func() {})
	h.log.Admit(h.root) // it has no issuers
	h.log.Restart()
	const size = unfolded + 1

	want := crltest.Must(h.log.API.Entries(t.Context(), 0, size-1)).Entries
	issuer := func(digest entry.Digest) ([]byte, error) { return h.log.API.Issuer(t.Context(), digest) }
	for i, e := range crltest.Must(h.log.API.DataTile(t.Context(), tile.DataAt(0, size))) {
		if !bytes.Equal(e.Leaf, want[i].Leaf) || !bytes.Equal(crltest.Must(e.Extra(issuer)), want[i].Extra) {
			t.Errorf("entry %d differs", i)
		}
	}
}

func TestOnlyCertificatesAreServedAsIssuers(t *testing.T) {
	h := newHistory(t)
	cert := h.ca.Issue("www.test")
	h.log.Admit(cert)
	list := h.ca.CRL(cert)
	crltest.Must(h.log.Push(list))

	check(t, crltest.Must(h.log.API.Blob(t.Context(), sha256.Sum256(list))).Close())
	_, err := h.log.API.Issuer(t.Context(), sha256.Sum256(list))
	crltest.Refused(t, err, refusal.NotFound, "there is no issuer")
}

// BenchmarkReading256Entries is the log's own work, which a cache in front has it do only once.
func BenchmarkReading256Entries(b *testing.B) {
	h := newHistory(b)
	h.fill(b, tile.FullWidth)
	for _, c := range []struct{ name, path, encoding string }{
		{"get-entries", api.PathEntries + "?start=0&end=255", ""},
		{"data", "/tile/data/000", ""},
		{"data-gzip", "/tile/data/000", "gzip"},
		{"hashes", "/tile/0/000", ""},
	} {
		b.Run(c.name, func(b *testing.B) {
			r := httptest.NewRequest(http.MethodGet, c.path, nil)
			r.Header.Set("Accept-Encoding", c.encoding)
			var w *httptest.ResponseRecorder
			for b.Loop() {
				w = httptest.NewRecorder()
				h.log.Node().Handler.ServeHTTP(w, r)
			}
			if w.Code != http.StatusOK {
				b.Fatal(w.Body)
			}
			b.ReportMetric(float64(w.Body.Len()), "bytes")
		})
	}
}
