package ctlog

import (
	"bytes"
	"crypto/sha256"
	"testing"

	"github.com/ctstaple/ctstaple/internal/store"
)

func TestOldIssuersLeaveMemory(t *testing.T) {
	const size = 128 << 10
	r := &EntryReader{store: memoryConfig(t).Store}
	for i := range 2 * maxIssuerBytes / size {
		der := bytes.Repeat([]byte{byte(i)}, size)
		digest := sha256.Sum256(der)
		must(t, r.store.Put(t.Context(), store.BlobKey(digest), der))
		if got, err := r.issuer(t.Context(), digest); err != nil || !bytes.Equal(got, der) {
			t.Fatalf("issuer %d: %v", i, err)
		}
		if kept := len(r.issuers.ders) * size; kept == 0 || kept > maxIssuerBytes {
			t.Fatalf("after issuer %d, %d bytes are kept", i, kept)
		}
	}
}
