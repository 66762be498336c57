package replay

import (
	"errors"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/proof"
)

// VerifyHead reads an encoded head and checks that log signed it, however long ago.
func VerifyHead(log *proof.Log, encoded []byte) (*proof.Head, error) {
	signed, err := proof.ParseSignedHead(encoded)
	if err != nil {
		return nil, err
	}
	return log.VerifyHead(signed)
}

// CheckHead checks that a head states what its last leaf does. For a head of size 0, last is Origin.
func CheckHead(head proof.SignedHead, last *entry.Leaf) error {
	switch {
	case head.Accumulator != last.Accumulator:
		return fmt.Errorf("the accumulator value in the head of size %d is not the one that its entries lead to", head.Size)
	case head.SearchRoot != last.SearchRoot:
		return fmt.Errorf("the search root in the head of size %d is not the one that its entries lead to", head.Size)
	case head.Time.Before(last.Time):
		return fmt.Errorf("the head of size %d is dated before its last entry", head.Size)
	case head.Size == 0 && head.ChronRoot != new(Edge).Root():
		return errors.New("the head of size 0 does not have the root of an empty tree")
	}
	return nil
}
