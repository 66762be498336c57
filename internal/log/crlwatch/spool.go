package crlwatch

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// smallList is the most of a list's DER that is kept in memory.
const smallList = 1 << 20

// A spool holds a list's DER until its signature, which comes last, has been checked: nothing
// unverified enters the store. Parsing waits for the last byte, so a slow sender ties up no memory.
type spool struct {
	digest entry.Digest
	start  []byte
	rest   *os.File // nil for a small list
	size   int64    // of rest
}

func newSpool(r io.Reader) (*spool, error) {
	hash := sha256.New()
	der := io.TeeReader(crl.DER(r), hash)
	start, err := io.ReadAll(io.LimitReader(der, smallList))
	if err != nil {
		return nil, refuseList(err)
	}
	s := &spool{start: start}
	if len(start) == smallList {
		s.rest, err = os.CreateTemp("", "ctstaple-crl-")
		if err != nil {
			return nil, fmt.Errorf("making room for a large CRL: %w", err)
		}
		_ = os.Remove(s.rest.Name()) // so that a crash leaves nothing, where the system allows it
		s.size, err = io.Copy(s.rest, der)
		if err != nil {
			s.close()
			return nil, refuseList(err)
		}
	}
	hash.Sum(s.digest[:0])
	return s, nil
}

func (s *spool) reader() io.Reader {
	if s.rest == nil {
		return bytes.NewReader(s.start)
	}
	return io.MultiReader(bytes.NewReader(s.start), io.NewSectionReader(s.rest, 0, s.size))
}

func (s *spool) close() {
	if s.rest != nil {
		s.rest.Close()
		_ = os.Remove(s.rest.Name()) // see newSpool
	}
}

// refuseList turns the faults of a list into refusals, and leaves other errors as they are.
func refuseList(err error) error {
	switch {
	case errors.Is(err, crl.ErrTooLarge):
		return refusal.Errorf(refusal.TooLarge, "%v", err)
	case errors.Is(err, crl.ErrMalformed):
		return refusal.Errorf(refusal.BadCRL, "%v", err)
	}
	return err
}
