package cosigner

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/store/embedded"
	"github.com/ctstaple/ctstaple/proof"
)

// The ledger's own objects. Vetoes and CRLs have theirs in the same store.
const (
	keyOwner        = "ledger/owner"        // the cosigner's public key
	keyHead         = "ledger/head"         // the largest that it has signed under
	keyMisbehaviour = "ledger/misbehaviour" // the first that was proved
	keyPromises     = "ledger/promises"     // how many revocations and findings it has taken, in decimal
)

// A ledger is what a cosigner stands behind: one history, its vetoes, and any proof of misbehaviour.
// All else that a cosigner stores can be fetched from the log again.
//
// It is kept apart from the key, and only Init makes one. So a restored folder meets a ledger that
// remembers, and a copied folder meets none, or one that is locked. The reverse, an old ledger, shows
// against a count that is kept with the monitor's state. A copy of any misbehaviour is kept there too,
// since the monitor reports each only once, and a new ledger must not pardon the log. It is safe for
// concurrent use.
type ledger struct {
	store     store.Store
	countFile string
	faultFile string

	mu           sync.Mutex // guards the fields below, and their objects
	head         *proof.SignedHead
	misbehaviour string
	promises     uint64
}

func createLedger(ctx context.Context, dir string, owner *proof.Cosigner) error {
	if files, _ := os.ReadDir(dir); len(files) > 0 {
		return fmt.Errorf("%s is not empty, and a ledger is never overwritten; move it away, or name another folder with --ledger", dir)
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return fmt.Errorf("making the ledger: %w; name another folder with --ledger", err)
	}
	s, err := embedded.Open(vfs.Default, dir, slog.New(slog.DiscardHandler))
	if err != nil {
		return err
	}
	return errors.Join(s.Put(ctx, keyOwner, owner.Key()), s.Close())
}

func countFileIn(stateDir string) string { return filepath.Join(stateDir, "ledger-count") }

func openLedger(ctx context.Context, dir, stateDir string, owner *proof.Cosigner, logger *slog.Logger) (*ledger, error) {
	files, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("reading the ledger: %w", err)
	}
	if len(files) == 0 {
		return nil, fmt.Errorf("there is no ledger in %s, so this may be a second copy of the cosigner; name its ledger with --ledger, "+
			"or, if that is lost and no other copy will ever run, start once with --new-ledger", dir)
	}
	s, err := embedded.Open(vfs.Default, dir, logger)
	if errors.Is(err, embedded.ErrInUse) {
		return nil, fmt.Errorf("the ledger in %s is in use by another cosigner", dir)
	} else if err != nil {
		return nil, fmt.Errorf("opening the ledger: %w", err)
	}

	l := &ledger{store: s, countFile: countFileIn(stateDir), faultFile: filepath.Join(stateDir, "misbehaviour")}
	if err := l.load(ctx, owner); err != nil {
		return nil, errors.Join(fmt.Errorf("the ledger in %s: %w", dir, err), s.Close())
	}
	return l, nil
}

// get returns nil if there is no such object.
func get(ctx context.Context, s store.Reader, key string) ([]byte, error) {
	value, err := s.Get(ctx, key)
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	}
	return value, err
}

func (l *ledger) load(ctx context.Context, owner *proof.Cosigner) error {
	values := make(map[string][]byte)
	for _, key := range []string{keyOwner, keyHead, keyMisbehaviour, keyPromises} {
		value, err := get(ctx, l.store, key)
		if err != nil {
			return err
		}
		values[key] = value
	}
	if !bytes.Equal(values[keyOwner], owner.Key()) {
		return errors.New("it is not this cosigner's")
	}

	l.misbehaviour = string(values[keyMisbehaviour])
	if values[keyHead] != nil {
		head, err := proof.ParseSignedHead(values[keyHead])
		if err != nil {
			return err
		}
		l.head = &head
	}
	if values[keyPromises] != nil {
		promises, err := strconv.ParseUint(string(values[keyPromises]), 10, 64)
		if err != nil {
			return err
		}
		l.promises = promises
	}
	if err := l.checkCount(); err != nil {
		return err
	}
	return l.recallMisbehaviour(ctx)
}

// recallMisbehaviour takes over the finding of an earlier ledger.
func (l *ledger) recallMisbehaviour(ctx context.Context) error {
	finding, err := os.ReadFile(l.faultFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return l.condemn(ctx, string(finding))
}

// checkCount notices a ledger that has been restored.
func (l *ledger) checkCount() error {
	text, err := fileio.ReadFile(l.countFile, 64)
	if errors.Is(err, fs.ErrNotExist) {
		return l.saveCount()
	} else if err != nil {
		return err
	}
	count, err := strconv.ParseUint(string(text), 10, 64)
	if err != nil {
		return fmt.Errorf("%s is damaged: %w", l.countFile, err)
	}
	if count > l.promises {
		return fmt.Errorf("it is an old copy, which lacks %d of the revocations or findings that this cosigner has taken; "+
			"bring back the latest, or move it away, start once with --new-ledger and send the revocations again", count-l.promises)
	}
	return l.saveCount()
}

func (l *ledger) saveCount() error {
	return fileio.Replace(l.countFile, strconv.AppendUint(nil, l.promises, 10), 0o644)
}

// notePromise follows a write that must never be forgotten, and comes before its sender is answered.
func (l *ledger) notePromise(ctx context.Context) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.store.Put(ctx, keyPromises, strconv.AppendUint(nil, l.promises+1, 10)); err != nil {
		return err
	}
	l.promises++
	return l.saveCount()
}

// largestHead returns nil if the cosigner has signed nothing.
func (l *ledger) largestHead() *proof.SignedHead {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.head
}

// standBehind returns once a head, or a larger one, is durable. The caller has checked that it is of
// the same history as the others.
func (l *ledger) standBehind(ctx context.Context, head proof.SignedHead) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.head != nil && head.Size <= l.head.Size {
		return nil
	}
	if err := l.store.Put(ctx, keyHead, head.Bytes()); err != nil {
		return err
	}
	l.head = &head
	return nil
}

// condemn records misbehaviour. It counts for this run even if it cannot be written.
func (l *ledger) condemn(ctx context.Context, finding string) error {
	l.mu.Lock()
	isFirst := l.misbehaviour == ""
	if isFirst {
		l.misbehaviour = finding
	}
	l.mu.Unlock()
	if !isFirst {
		return nil
	}

	// Either copy is enough, so one disk's failure must not keep the finding off the other.
	err := errors.Join(l.store.Put(ctx, keyMisbehaviour, []byte(finding)), fileio.Replace(l.faultFile, []byte(finding), 0o644))
	if err != nil {
		return err
	}
	return l.notePromise(ctx)
}

// condemnation returns the misbehaviour that has been proved, or "".
func (l *ledger) condemnation() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.misbehaviour
}
