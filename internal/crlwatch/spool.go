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

// smallList is the most DER that a spool keeps in memory.
const smallList = 1 << 20

// A spool holds the DER of lists until their signatures, which come last, have been checked: nothing
// unverified enters the store. Parsing waits for the last byte, so a slow sender ties up no memory.
type spool struct {
	lists []spooledList

	memory []byte
	file   *os.File // takes the place of memory once that is too small
	size   int64
}

// A spooledList is one list in a spool.
type spooledList struct {
	digest       entry.Digest
	spool        *spool
	offset, size int64
}

func newSpool(r io.Reader) (*spool, error) {
	s := new(spool)
	err := crl.Split(r, func(der io.Reader) (err error) {
		hash := sha256.New()
		list := spooledList{spool: s, offset: s.size}
		list.size, err = io.Copy(io.MultiWriter(s, hash), der)
		hash.Sum(list.digest[:0])
		s.lists = append(s.lists, list)
		return err
	})
	if err != nil {
		s.close()
		return nil, refuseList(err)
	}
	return s, nil
}

func (s *spool) Write(p []byte) (int, error) {
	s.size += int64(len(p))
	if s.size <= smallList {
		s.memory = append(s.memory, p...)
		return len(p), nil
	}
	if s.file == nil {
		if err := s.moveToFile(); err != nil {
			return 0, fmt.Errorf("making room for a large CRL: %w", err)
		}
	}
	return s.file.Write(p)
}

func (s *spool) moveToFile() error {
	file, err := os.CreateTemp("", "ctstaple-crl-")
	if err != nil {
		return err
	}
	_ = os.Remove(file.Name()) // so that a crash leaves nothing, where the system allows it
	s.file = file
	_, err = file.Write(s.memory)
	s.memory = nil
	return err
}

func (s *spool) close() {
	if s.file != nil {
		s.file.Close()
		_ = os.Remove(s.file.Name()) // see moveToFile
	}
}

func (l spooledList) reader() io.Reader {
	if l.spool.file == nil {
		return bytes.NewReader(l.spool.memory[l.offset:][:l.size])
	}
	return io.NewSectionReader(l.spool.file, l.offset, l.size)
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
