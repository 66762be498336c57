package store

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"
)

// BlobChunk is the size of the objects that hold a blob, which is content kept under its SHA-256
// hash. The first object that is shorter ends it.
const BlobChunk = 4 << 20

// ErrDamagedBlob reports a stored blob that does not match its hash.
var ErrDamagedBlob = errors.New("a stored blob does not match its hash")

// BlobKey returns the key of a blob's first chunk, which is all of a small blob.
func BlobKey(digest [32]byte) string { return chunkKey(digest, 0) }

func chunkKey(digest [32]byte, n int) string { return fmt.Sprintf("blob/%x/%d", digest, n) }

// PutBlob stores what r holds, which must hash to digest. The first chunk is written last, so a
// blob that can be opened is whole.
func PutBlob(ctx context.Context, s Store, digest [32]byte, r io.Reader) error {
	if _, err := s.Get(ctx, BlobKey(digest)); !errors.Is(err, ErrNotFound) {
		return err
	}
	h := sha256.New()
	var first []byte
	for n, more := 0, true; more; n++ {
		chunk, err := io.ReadAll(io.LimitReader(io.TeeReader(r, h), BlobChunk))
		if err != nil {
			return err
		}
		if more = len(chunk) == BlobChunk; n == 0 {
			first = chunk
		} else if err := s.Put(ctx, chunkKey(digest, n), chunk); err != nil {
			return err
		}
	}
	if !bytes.Equal(h.Sum(nil), digest[:]) {
		return fmt.Errorf("blob %x was offered with other content", digest)
	}
	return s.Put(ctx, BlobKey(digest), first)
}

// DeleteBlob removes a blob that nothing refers to.
func DeleteBlob(ctx context.Context, s Store, digest [32]byte) error {
	keys, err := s.Keys(ctx, fmt.Sprintf("blob/%x/", digest))
	for _, key := range keys { // the first chunk sorts first
		if err = s.Delete(ctx, key); err != nil {
			break
		}
	}
	return err
}

// OpenBlob returns a reader of a blob. It checks the hash before it returns the last chunk.
func OpenBlob(ctx context.Context, s Store, digest [32]byte) (io.Reader, error) {
	r := &blobReader{digest: digest, hash: sha256.New(), get: func(n int) ([]byte, error) { return s.Get(ctx, chunkKey(digest, n)) }}
	if err := r.fill(); err != nil {
		return nil, err
	}
	return r, nil
}

type blobReader struct {
	get    func(chunk int) ([]byte, error)
	digest [32]byte
	hash   hash.Hash
	next   int
	unread []byte
	err    error // returned once unread is empty
}

func (r *blobReader) fill() error {
	chunk, err := r.get(r.next)
	if r.next > 0 && errors.Is(err, ErrNotFound) {
		// Deleting starts with the first chunk and storing ends with it.
		if _, err := r.get(0); err != nil {
			return fmt.Errorf("blob %x went away while it was read: %w", r.digest, err)
		}
		chunk, err = r.get(r.next)
	}
	if r.next > 0 && errors.Is(err, ErrNotFound) {
		return fmt.Errorf("%w: %x is cut short", ErrDamagedBlob, r.digest)
	} else if err != nil {
		return err
	}
	r.next++
	if r.hash.Write(chunk); len(chunk) < BlobChunk {
		if !bytes.Equal(r.hash.Sum(nil), r.digest[:]) {
			return fmt.Errorf("%w: %x", ErrDamagedBlob, r.digest)
		}
		r.err = io.EOF
	}
	r.unread = chunk
	return nil
}

func (r *blobReader) Read(p []byte) (int, error) {
	for len(r.unread) == 0 {
		if r.err != nil {
			return 0, r.err
		}
		if err := r.fill(); err != nil {
			r.err = err
		}
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}
