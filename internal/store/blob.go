package store

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"strconv"
	"strings"
)

// A blob is content of any size, such as a CRL, that is stored under its SHA-256 hash. It is cut
// into chunks, each of them an object.

// BlobChunk is the size of every chunk but the last, which is shorter and may be empty.
const BlobChunk = 4 << 20

const blobPrefix = "blob/"

// ErrDamagedBlob reports a stored blob that does not match its hash.
var ErrDamagedBlob = errors.New("a stored blob does not match its hash")

// BlobKey returns the key of a blob's first chunk, which is all of a small blob.
func BlobKey(digest [32]byte) string { return chunkKey(digest, 0) }

func chunkPrefix(digest [32]byte) string { return blobPrefix + hex.EncodeToString(digest[:]) + "/" }

func chunkKey(digest [32]byte, n int) string { return chunkPrefix(digest) + strconv.Itoa(n) }

// CopyObject copies the object at key. A blob is copied whole, and checked against its hash, when
// key is its first chunk. Later chunks are skipped: without a first they are left-overs.
func CopyObject(ctx context.Context, from Reader, to Store, key string) error {
	name, isBlob := strings.CutPrefix(key, blobPrefix)
	if !isBlob {
		value, err := from.Get(ctx, key)
		if err != nil {
			return err
		}
		return to.Put(ctx, key, value)
	}

	digest, err := hex.DecodeString(strings.TrimSuffix(name, "/0"))
	if first := err == nil && len(digest) == sha256.Size; !first {
		return nil
	}
	r, err := OpenBlob(ctx, from, [32]byte(digest))
	if err != nil {
		return err
	}
	return PutBlob(ctx, to, [32]byte(digest), r)
}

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
		more = len(chunk) == BlobChunk
		if n == 0 {
			first = chunk
			continue
		}
		if err := s.Put(ctx, chunkKey(digest, n), chunk); err != nil {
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
	keys, err := s.Keys(ctx, chunkPrefix(digest))
	if err != nil {
		return err
	}
	for _, key := range keys { // the first chunk sorts first
		if err := s.Delete(ctx, key); err != nil {
			return err
		}
	}
	return nil
}

// CheckBlob reads a blob to its end, where damage shows, and returns its size.
func CheckBlob(ctx context.Context, s Reader, digest [32]byte) (size int64, err error) {
	blob, err := OpenBlob(ctx, s, digest)
	if err != nil {
		return 0, err
	}
	return io.Copy(io.Discard, blob)
}

// OpenBlob returns a reader of a blob. It checks the hash before it returns the last chunk.
func OpenBlob(ctx context.Context, s Reader, digest [32]byte) (io.Reader, error) {
	get := func(n int) ([]byte, error) { return s.Get(ctx, chunkKey(digest, n)) }
	r := &blobReader{get: get, digest: digest, hash: sha256.New()}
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

// fill reads the next chunk into r.unread.
func (r *blobReader) fill() error {
	chunk, err := r.get(r.next)
	if r.next > 0 && errors.Is(err, ErrNotFound) {
		// A missing chunk is damage only if the blob is still there. Deleting removes the first
		// chunk first and storing writes it last, so check for that one, and then look again.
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
	r.hash.Write(chunk)
	if len(chunk) < BlobChunk {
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
