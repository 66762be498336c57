package monitor

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/store/embedded"
	"github.com/ctstaple/ctstaple/proof"
)

// stateVersion is the version of all that this file stores.
const stateVersion = 1

// Prefixes of the stored objects.
const (
	prefixRaised = "raised/" // that an alert has been raised
	prefixRecord = "record/" // the last that was seen of a watched certificate
	prefixOutbox = "outbox/" // an alert that some sink has yet to take
)

// A checkpoint is how far the monitor has come. It is kept as the store's head, so one atomic
// write holds it, the entries that it counts and the alerts that they gave rise to.
type checkpoint struct {
	Version      int       `json:"version"`
	Head         []byte    `json:"head,omitempty"`
	Held         uint64    `json:"held"`             // leaves stored
	Path         [][]byte  `json:"path,omitempty"`   // of the last of them, under Head
	Applied      uint64    `json:"applied"`          // fewer than Held only if Halted
	Halted       string    `json:"halted,omitempty"` // the fault that the replay cannot pass
	Queued       uint64    `json:"queued"`           // alerts, ever
	Claims       []claim   `json:"claims,omitempty"` // gossip that cannot be judged yet
	FailingSince time.Time `json:"failing_since,omitzero"`
}

// A record is a watched certificate as the search tree had it.
type record struct {
	Key    []byte       `json:"key"`
	Status proof.Status `json:"status"`
	Index  uint64       `json:"index"`
}

// A letter is an alert on its way.
type letter struct {
	Key   string      `json:"key"`
	Alert alert.Alert `json:"alert"`
	Taken []string    `json:"taken,omitempty"` // by these sinks
}

// state is the monitor's memory. Changes are staged until commit.
type state struct {
	checkpoint
	raised  map[string]bool
	records map[proof.CertID]record
	outbox  []*letter

	dir     string
	store   store.Store
	saved   []byte // the stored checkpoint
	leaves  [][]byte
	objects map[string][]byte
	failed  error
}

func openState(ctx context.Context, cfg Config) (*state, error) {
	s := &state{
		checkpoint: checkpoint{Version: stateVersion}, dir: filepath.Join(cfg.Dir, cfg.Log.ID().String()),
		raised: make(map[string]bool), records: make(map[proof.CertID]record), objects: make(map[string][]byte),
	}
	if err := os.MkdirAll(s.dir, 0o700); err != nil {
		return nil, err
	}
	var err error
	if s.store, err = embedded.Open(vfs.Default, s.dir, cfg.Logger); errors.Is(err, embedded.ErrInUse) {
		return nil, fmt.Errorf("%s is in use by another monitor", s.dir)
	} else if err != nil {
		return nil, err
	}
	if err := s.load(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("reading %s: %w", s.dir, err), s.store.Close())
	}
	return s, nil
}

func (s *state) load(ctx context.Context) (err error) {
	if s.saved, err = s.store.Head(ctx); err != nil || s.saved == nil {
		return err
	}
	s.Version = 0
	if err := json.Unmarshal(s.saved, &s.checkpoint); s.Version > stateVersion {
		return fmt.Errorf("the state has version %d and this release reads version %d: upgrade ctstaple", s.Version, stateVersion)
	} else if err != nil || s.Version != stateVersion || s.Applied > s.Held {
		return errors.New("it is not a monitor's state")
	}
	keys, err := s.store.Keys(ctx, "")
	for i := 0; err == nil && i < len(keys); i++ {
		err = s.loadObject(ctx, keys[i])
	}
	return err
}

func (s *state) loadObject(ctx context.Context, key string) error {
	value, err := s.store.Get(ctx, key)
	if err != nil {
		return err
	}
	if rest, ok := strings.CutPrefix(key, prefixRecord); ok {
		var id proof.CertID
		var r record
		err = errors.Join(id.UnmarshalText([]byte(rest)), json.Unmarshal(value, &r))
		s.records[id] = r
	} else if rest, ok := strings.CutPrefix(key, prefixRaised); ok {
		s.raised[rest] = true
	} else if strings.HasPrefix(key, prefixOutbox) {
		l := new(letter)
		s.outbox, err = append(s.outbox, l), json.Unmarshal(value, l)
	}
	return err
}

// fail marks the state as unusable, since memory may now be ahead of the folder.
func (s *state) fail(err error) error {
	if err != nil && s.failed == nil {
		s.failed = fmt.Errorf("%w in %s has failed: %w", ErrState, s.dir, err)
	}
	return s.failed
}

func (s *state) setRecord(id proof.CertID, r record) {
	s.records[id] = r
	s.stage(prefixRecord+id.String(), r)
}

func (s *state) stage(key string, value any) {
	data, err := json.Marshal(value)
	if s.fail(err) == nil {
		s.objects[key] = data
	}
}

// enqueue stages an alert, unless one with this key has been raised before.
func (s *state) enqueue(key string, a alert.Alert) {
	if s.raised[key] {
		return
	}
	s.raised[key] = true
	s.stage(prefixRaised+key, a.Time)
	digest := sha256.Sum256([]byte(filepath.Base(s.dir) + key))
	a.ID = fmt.Sprintf("%x", digest[:16])
	l := &letter{Key: fmt.Sprintf("%s%020d", prefixOutbox, s.Queued), Alert: a}
	s.Queued, s.outbox = s.Queued+1, append(s.outbox, l)
	s.stage(l.Key, l)
}

// commit makes all that is staged durable, even if ctx has ended.
func (s *state) commit(ctx context.Context) error {
	next, err := json.Marshal(s.checkpoint)
	if s.fail(err) != nil || len(s.objects) == 0 && bytes.Equal(next, s.saved) {
		return s.failed
	}
	batch := store.Batch{Previous: s.saved, Head: next, Start: s.Held - uint64(len(s.leaves)), Entries: s.leaves, Objects: s.objects}
	if err := s.store.Append(context.WithoutCancel(ctx), batch); err != nil {
		return s.fail(err)
	}
	s.saved, s.leaves, s.objects = next, nil, make(map[string][]byte)
	return nil
}

// heldLeaf returns a leaf that is stored or staged.
func (s *state) heldLeaf(ctx context.Context, index uint64) ([]byte, error) {
	if stored := s.Held - uint64(len(s.leaves)); index >= stored {
		return s.leaves[index-stored], nil
	}
	leaves, err := s.storedLeaves(ctx, index, 1)
	if err != nil {
		return nil, err
	}
	return leaves[0], nil
}

func (s *state) storedLeaves(ctx context.Context, start uint64, n int) ([][]byte, error) {
	leaves, err := s.store.Entries(ctx, start, n)
	if err == nil && len(leaves) < n {
		err = fmt.Errorf("entry %d is missing", start+uint64(len(leaves)))
	}
	return leaves, s.fail(err)
}

// deliver sends the committed alerts in order, and forgets each once every sink has taken it. A
// sink that fails holds up no other.
func (s *state) deliver(ctx context.Context, sinks []alert.Sink) (err error) {
	broken := make([]bool, len(sinks))
	s.outbox = slices.DeleteFunc(s.outbox, func(l *letter) bool {
		done, taken := true, len(l.Taken)
		for i, sink := range sinks {
			if slices.Contains(l.Taken, sink.Name()) {
				continue
			} else if broken[i] {
				done = false
			} else if cause := sink.Send(ctx, l.Alert); cause != nil {
				broken[i], done = true, false
				err = errors.Join(err, fmt.Errorf("alerts are waiting for %s: %w", sink.Name(), cause))
			} else {
				l.Taken = append(l.Taken, sink.Name())
			}
		}
		if done {
			return s.fail(s.store.Delete(ctx, l.Key)) == nil
		} else if len(l.Taken) > taken {
			s.stage(l.Key, l)
		}
		return false
	})
	return errors.Join(err, s.commit(ctx))
}
