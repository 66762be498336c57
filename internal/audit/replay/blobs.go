package replay

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
)

// ErrWithheld means that the log says it does not have a blob that it committed to.
var ErrWithheld = errors.New("the log does not have a blob that the entry needs")

// Blobs opens the blob with the given hash. It need not check the hash. An error that wraps
// ErrWithheld counts against the entry; any other is a failure to read.
type Blobs func(ctx context.Context, digest entry.Digest) (io.ReadCloser, error)

// Read returns a blob of at most limit bytes, checked against its hash.
func (b Blobs) Read(ctx context.Context, digest entry.Digest, limit int64) ([]byte, error) {
	var data bytes.Buffer
	if err := b.stream(ctx, digest, limit, func(r io.Reader) { _, _ = data.ReadFrom(r) }); err != nil {
		return nil, err
	}
	return data.Bytes(), nil
}

// stream lets use read from a blob. What use has read counts only if the result is nil.
func (b Blobs) stream(ctx context.Context, digest entry.Digest, limit int64, use func(io.Reader)) error {
	body, err := b(ctx, digest)
	if err != nil {
		return fmt.Errorf("blob %x: %w", digest, err)
	}
	defer body.Close()

	hash := sha256.New()
	r := &stickyReader{r: io.TeeReader(io.LimitReader(body, limit+1), hash)}
	use(r)
	if _, err := io.Copy(io.Discard, r); err != nil {
		return fmt.Errorf("blob %x: %w", digest, err)
	}
	if r.n > limit || entry.Digest(hash.Sum(nil)) != digest {
		return fmt.Errorf("blob %x came with other content, or with more than %d bytes", digest, limit)
	}
	return nil
}

// A stickyReader repeats its first error, so that a parser cannot swallow it.
type stickyReader struct {
	r   io.Reader
	n   int64
	err error
}

func (s *stickyReader) Read(p []byte) (n int, _ error) {
	if s.err == nil {
		n, s.err = s.r.Read(p)
		s.n += int64(n)
	}
	return n, s.err
}
