//go:build unix

package store_test

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"testing"

	"github.com/ctstaple/ctstaple/internal/store"
)

func blobs(t *testing.T, s store.Store) {
	ctx := t.Context()
	put := func(size int) ([]byte, [32]byte) {
		content := bytes.Repeat([]byte{byte(size)}, size)
		check(t, store.PutBlob(ctx, s, sha256.Sum256(content), bytes.NewReader(content)))
		return content, sha256.Sum256(content)
	}
	open := func(digest [32]byte) io.Reader {
		r, err := store.OpenBlob(ctx, s, digest)
		check(t, err)
		return r
	}
	for _, size := range []int{0, 1, store.BlobChunk} {
		content, digest := put(size)
		if got, err := io.ReadAll(open(digest)); err != nil || !bytes.Equal(got, content) {
			t.Errorf("a blob of %d bytes came back with %d: %v", size, len(got), err)
		}
	}
	if err := store.PutBlob(ctx, s, [32]byte{1}, bytes.NewReader([]byte("other"))); err == nil {
		t.Error("a blob was stored under the wrong hash")
	}
	wantObject(t, s, store.BlobKey([32]byte{1}), nil)

	_, digest := put(store.BlobChunk + 1)
	second := fmt.Sprintf("blob/%x/1", digest)
	for _, spoil := range []func() error{
		func() error { return s.Put(ctx, second, []byte("x")) },
		func() error { return s.Delete(ctx, second) },
	} {
		check(t, spoil())
		if _, err := io.ReadAll(open(digest)); !errors.Is(err, store.ErrDamagedBlob) {
			t.Errorf("reading a damaged blob: %v", err)
		}
	}

	// Damage halts the log, so a blob that is deleted under its reader must not pass for it.
	r := open(digest)
	check(t, store.DeleteBlob(ctx, s, digest))
	if _, err := io.ReadAll(r); !errors.Is(err, store.ErrNotFound) || errors.Is(err, store.ErrDamagedBlob) {
		t.Errorf("reading a blob that is deleted meanwhile: %v", err)
	}
}
