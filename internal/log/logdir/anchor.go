package logdir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/proof"
)

// slotSize keeps the two slots in different disk blocks.
const slotSize = 4096

// An Anchor is a file that records the last head outside the store, so that a log notices if its
// store loses entries or is restored from an old backup. It implements ctlog.Anchor.
//
// Heads go to two slots in turn, so a write costs one sync, and a torn write leaves the previous
// head intact.
type Anchor struct {
	path     string
	former   string // where the anchor was before a data folder was named; read until there is one at path
	identity *proof.Log
	next     int64 // the slot to write, which is not the one with the latest head
}

// NewAnchor returns the anchor at path, which need not exist yet.
func NewAnchor(path string, identity *proof.Log) *Anchor {
	return &Anchor{path: path, identity: identity}
}

// Path returns where the heads are recorded.
func (a *Anchor) Path() string { return a.path }

// Exists reports whether there is a file at Path. If not, any heads are from the anchor's former place.
func (a *Anchor) Exists() bool {
	_, err := os.Stat(a.path)
	return err == nil
}

// Load returns the heads on record.
func (a *Anchor) Load() ([]proof.SignedHead, error) {
	heads, err := a.load()
	if err != nil || len(heads) > 0 || a.former == "" {
		return heads, err
	}
	return NewAnchor(a.former, a.identity).load()
}

func (a *Anchor) load() (heads []proof.SignedHead, err error) {
	data, err := fileio.ReadFile(a.path, 2*slotSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("reading the record of the last head: %w", err)
	}

	var largest uint64
	for slot := 0; slot*slotSize+proof.SignedHeadSize <= len(data); slot++ {
		head, err := proof.ParseSignedHead(data[slot*slotSize:][:proof.SignedHeadSize])
		if err != nil {
			continue
		}
		if _, err := a.identity.VerifyHead(head); err != nil {
			continue
		}
		heads = append(heads, head)
		if head.Size >= largest {
			largest = head.Size
			a.next = int64(1 - slot)
		}
	}
	if len(heads) == 0 {
		return nil, fmt.Errorf("%s holds no head of this log: it is damaged or another log's; see docs/operations.md", a.path)
	}
	return heads, nil
}

// Save records head.
func (a *Anchor) Save(head proof.SignedHead) error {
	f, err := os.OpenFile(a.path, os.O_WRONLY, 0)
	if errors.Is(err, fs.ErrNotExist) {
		a.next = 1
		return fileio.Replace(a.path, append(head.Bytes(), make([]byte, 2*slotSize-proof.SignedHeadSize)...), 0o644)
	} else if err != nil {
		return err
	}

	_, err = f.WriteAt(head.Bytes(), a.next*slotSize)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	a.next = 1 - a.next
	return nil
}
