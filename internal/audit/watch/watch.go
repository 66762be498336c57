// Package watch tells the owner of a name which certificates a log has for it, and when one of
// them is revoked.
//
// It compares the log's search tree with its own records of what it has seen. The first scan for a
// set of patterns lists all of their part of the tree, and so finds the past of a name that has
// only just been added. After that, a full monitor looks up only the certificates of new entries.
package watch

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/follow"
	"github.com/ctstaple/ctstaple/internal/audit/judge"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/audit/state"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/proof"
)

// A Config describes what to watch in one log.
type Config struct {
	Patterns   []names.Pattern
	OwnKeys    []entry.Digest      // hashes of SubjectPublicKeyInfos whose certificates are expected
	OwnIssuers []*x509.Certificate // CAs whose certificates are expected, through any intermediates
	Light      bool                // ask the log for listings, since the judge replays no entries

	Client  *follow.Client
	History *follow.History
	Judge   *judge.Judge
	Folder  *state.Folder
	Alerts  alert.Raiser
}

// A Watcher stages its changes in the state folder. It commits as a long scan goes on, and the
// caller commits the rest. It is for the goroutine that runs the Judge.
type Watcher struct {
	client  *follow.Client
	history *follow.History
	judge   *judge.Judge
	folder  *state.Folder
	light   bool

	patterns names.Search
	owner    *owner
	records  *records

	// scanned is how far the names have been looked at. Only a full monitor's is in the checkpoint.
	scanned *state.Watched
}

// New returns a watcher that goes on from the records of earlier runs.
func New(cfg Config) *Watcher {
	owner := newOwner(cfg.OwnKeys, cfg.OwnIssuers, cfg.Client)
	w := &Watcher{
		client: cfg.Client, history: cfg.History, judge: cfg.Judge, folder: cfg.Folder, light: cfg.Light,
		patterns: cfg.Patterns, owner: owner, records: &records{folder: cfg.Folder, alerts: cfg.Alerts, owner: owner},
		scanned: &cfg.Folder.Checkpoint.Watched,
	}
	if cfg.Light {
		w.scanned = new(state.Watched)
	}
	return w
}

// hashOf returns a name for a set of patterns.
func hashOf(patterns names.Search) string {
	hash := sha256.New()
	for _, p := range patterns {
		fmt.Fprintf(hash, "%q %q %t\n", p.Prefix(), p, p.Below())
	}
	return hex.EncodeToString(hash.Sum(nil))
}

func (w *Watcher) isWatched(key []byte) bool {
	name, _, err := names.SplitKey(key)
	return err == nil && w.patterns.Matches(name)
}

// Scan raises an alert for each change to the watched names since it last looked.
func (w *Watcher) Scan(ctx context.Context) error {
	if len(w.patterns) == 0 || w.history.Head() == nil {
		return nil
	}
	return w.judge.WithCache(ctx, w.scan)
}

func (w *Watcher) scan(ctx context.Context) error {
	size := w.judge.Replayed().Size()
	if w.light {
		size = w.history.Size()
	}
	patterns := hashOf(w.patterns)
	var from uint64
	if w.scanned.Patterns == patterns {
		from = w.scanned.Entries
	}

	w.owner.unanswered = nil
	var err error
	switch {
	case size <= from:
	case w.light || from == 0:
		err = w.scanTree(ctx, size)
	default:
		err = w.scanEntries(ctx, from, size)
	}
	if err != nil {
		return err
	}
	if err := w.noteHaltingEntry(ctx); err != nil {
		return err
	}

	if w.owner.unanswered != nil {
		return w.owner.unanswered
	}
	*w.scanned = state.Watched{Patterns: patterns, Entries: size}
	return nil
}

// scanEntries notes the watched certificates of the replayed entries in [start, end).
func (w *Watcher) scanEntries(ctx context.Context, start, end uint64) error {
	for leaves, err := range w.history.Saved(ctx, start, end) {
		if err != nil {
			return err
		}
		var items []searchtree.Item
		for _, e := range replay.ParseAll(start, leaves) {
			keys := e.Keys()
			i := slices.IndexFunc(keys, w.isWatched)
			if i < 0 {
				continue
			}
			listed, _, err := w.listReplayed(searchtree.Range{Prefix: keys[i]})
			if err != nil {
				return err
			}
			items = append(items, listed...)
		}

		if err := w.noteItems(ctx, items, nil); err != nil {
			return err
		}
		start += uint64(len(leaves))
	}
	return nil
}

// scanTree notes every watched certificate, in trees of at least the given size.
func (w *Watcher) scanTree(ctx context.Context, size uint64) error {
	listed := new(tally)
	for i, p := range w.patterns {
		if err := w.scanPattern(ctx, p, w.patterns[:i], size, listed); err != nil {
			return fmt.Errorf("listing %v: %w", p, err)
		}
	}
	return w.findHidden(ctx, listed)
}

// scanPattern notes the certificates with a name that matches p, and none of the patterns done.
func (w *Watcher) scanPattern(ctx context.Context, p names.Pattern, done names.Search, size uint64, listed *tally) error {
	r := searchtree.Range{Prefix: p.Prefix()}
	for {
		items, more, err := w.list(ctx, p, r, size)
		if err != nil {
			return err
		}
		var matching []searchtree.Item
		for _, item := range items {
			name, _, err := names.SplitKey(item.Key)
			if err != nil {
				return err
			}
			if p.Matches(name) && !done.Matches(name) {
				matching = append(matching, item)
			}
		}
		if err := w.noteItems(ctx, matching, listed); err != nil {
			return err
		}

		if !more {
			return nil
		}
		r.After = items[len(items)-1].Key
	}
}

// listReplayed returns one page of a listing of the replayed tree.
func (w *Watcher) listReplayed(r searchtree.Range) (items []searchtree.Item, more bool, _ error) {
	replayed := w.judge.Replayed()
	listing := replayed.Search().List(r, api.MaxPage)
	if err := replayed.Err(); err != nil {
		return nil, false, err
	}
	return searchtree.VerifyListing(replayed.Search().Root(), r, listing)
}

// list returns one page of a listing, once it is verified.
func (w *Watcher) list(ctx context.Context, p names.Pattern, r searchtree.Range, size uint64) (items []searchtree.Item, more bool, _ error) {
	if !w.light {
		return w.listReplayed(r)
	}

	q := api.QueryOf(p)
	q.After = r.After
	var head *proof.Head
	var listing []byte
	err := w.client.AwaitSize(ctx, size, func() (_ *proof.Head, err error) {
		head, listing, err = w.judge.Lookup(ctx, q)
		return head, err
	})
	if err != nil {
		return nil, false, err
	}
	return searchtree.VerifyListing(head.Signed().SearchRoot, r, listing)
}

// noteItems records those of the watched items that are new or have changed, and commits them. If
// listed is not nil, it counts the items that are their certificate's record.
func (w *Watcher) noteItems(ctx context.Context, items []searchtree.Item, listed *tally) error {
	type change struct {
		record
		id    proof.CertID
		isNew bool
	}
	var changes []change
	var indexes []uint64
	changed := make(map[proof.CertID]record) // a certificate may be here under several names
	for _, item := range items {
		_, id, err := names.SplitKey(item.Key)
		if err != nil {
			return err
		}
		r, ok := changed[id]
		if !ok {
			r, err = w.records.get(ctx, id)
			if err != nil {
				return err
			}
		}

		if !r.exists() || item.Value.Index > r.Index {
			isNew := !r.exists()
			if !w.isWatched(r.Key) { // a record keeps its key, so that a scan counts it only once
				r.Key = item.Key
			}
			r.Status = proof.Status(item.Value.Status)
			r.Index = item.Value.Index
			changed[id] = r
			changes = append(changes, change{record: r, id: id, isNew: isNew})
			indexes = append(indexes, r.Index)
		}
		if listed != nil && bytes.Equal(item.Key, r.Key) && item.Value.Index >= r.Index {
			listed.add(id)
		}
	}
	if len(changes) == 0 {
		return nil
	}

	leaves, err := w.history.Leaves(ctx, indexes...)
	if err != nil {
		return err
	}
	for i, c := range changes {
		e, _ := replay.Parse(c.Index, leaves[i]) // the alert goes out even if the leaf is malformed
		if staged := w.records.note(ctx, c.record, c.isNew, e); !staged && listed != nil {
			listed.remove(c.id)
		}
	}
	return w.folder.Commit(ctx)
}

// noteHaltingEntry reports the certificate of the entry that stopped the replay, if one did. That
// entry is not in the replayed tree, and may be just what the log wanted to hide.
func (w *Watcher) noteHaltingEntry(ctx context.Context) error {
	next := w.judge.Replayed().Size()
	if next == w.history.Stored() {
		return nil
	}
	leaves, err := w.history.Leaves(ctx, next)
	if err != nil {
		return err
	}
	e, _ := replay.Parse(next, leaves[0])
	if e.Leaf == nil {
		return nil
	}
	previous, err := w.records.get(ctx, e.ID)
	if err != nil {
		return err
	}

	status, impossible := e.Event.After(previous.Status)
	keys := e.Keys()
	if i := slices.IndexFunc(keys, w.isWatched); i >= 0 && impossible == nil {
		w.records.note(ctx, record{Key: keys[i], Status: status, Index: e.Index}, !previous.exists(), e)
	}
	return nil
}
