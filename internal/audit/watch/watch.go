// Package watch tells the owner of a name which certificates a log has for it, and when one of
// them is revoked.
//
// It compares the log's search tree with its own records of what it has seen. Going by the tree and
// not by new entries, it also finds the past of a name that has only just been added.
package watch

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/evidence"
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

// A Watcher stages its changes in the state folder, which the caller commits. It is for the
// goroutine that runs the Judge.
type Watcher struct {
	client  *follow.Client
	history *follow.History
	judge   *judge.Judge
	light   bool

	patterns names.Search
	owner    *owner
	records  *records
	scanned  uint64 // the size of the log up to which the names have been looked at
}

// Open reads the records of earlier runs from the state folder.
func Open(ctx context.Context, cfg Config) (*Watcher, error) {
	owner := newOwner(cfg.OwnKeys, cfg.OwnIssuers, cfg.Client)
	records, err := loadRecords(ctx, cfg.Folder, cfg.Alerts, owner)
	if err != nil {
		return nil, err
	}
	return &Watcher{
		client: cfg.Client, history: cfg.History, judge: cfg.Judge, light: cfg.Light,
		patterns: cfg.Patterns, owner: owner, records: records,
	}, nil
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
	size := w.judge.Replayed().Size()
	if w.light {
		size = w.history.Size()
	}

	w.owner.unanswered = nil
	if size > w.scanned {
		listed := make(listedAt)
		for _, p := range w.patterns {
			if err := w.scanPattern(ctx, p, size, listed); err != nil {
				return fmt.Errorf("listing %v: %w", p, err)
			}
		}
		if err := w.findHidden(ctx, listed); err != nil {
			return err
		}
	}
	w.noteHaltingEntry(ctx)

	if w.owner.unanswered != nil {
		return w.owner.unanswered
	}
	w.scanned = size
	return nil
}

// listedAt has the certificates that one scan has met, each with the entry that set its status.
type listedAt map[proof.CertID]uint64

// scanPattern notes every certificate that matches p, in trees of at least the given size.
func (w *Watcher) scanPattern(ctx context.Context, p names.Pattern, size uint64, listed listedAt) error {
	r := searchtree.Range{Prefix: p.Prefix()}
	for {
		root, listing, err := w.list(ctx, p, r, size)
		if err != nil {
			return err
		}
		items, more, err := searchtree.VerifyListing(root, r, listing)
		if err != nil {
			return err
		}
		if err := w.noteItems(ctx, p, items, listed); err != nil {
			return err
		}

		if !more {
			return nil
		}
		r.After = items[len(items)-1].Key
	}
}

// list returns one page of a listing, with the root of the tree that it is from.
func (w *Watcher) list(ctx context.Context, p names.Pattern, r searchtree.Range, size uint64) (searchtree.Hash, []byte, error) {
	if !w.light {
		tree := w.judge.Replayed().Search()
		return tree.Root(), tree.List(r, api.MaxPage), nil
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
		return searchtree.Hash{}, nil, err
	}
	return head.Signed().SearchRoot, listing, nil
}

// noteItems records those of items that match p, and are new or have changed.
func (w *Watcher) noteItems(ctx context.Context, p names.Pattern, items []searchtree.Item, listed listedAt) error {
	var changed []record
	var indexes []uint64
	for _, item := range items {
		name, id, err := names.SplitKey(item.Key)
		if err != nil {
			return err
		}
		if !p.Matches(name) {
			continue
		}
		_, underAnotherName := listed[id]
		previous, known := w.records.get(id)
		if !underAnotherName && (!known || item.Value.Index > previous.Index) {
			changed = append(changed, record{Key: item.Key, Status: proof.Status(item.Value.Status), Index: item.Value.Index})
			indexes = append(indexes, item.Value.Index)
		}
		listed[id] = item.Value.Index
	}

	leaves, err := w.history.Prove(ctx, indexes...)
	if err != nil {
		return err
	}
	for i, r := range changed {
		e, _ := replay.Parse(r.Index, leaves[i].Leaf) // the alert goes out even if the leaf is malformed
		w.records.note(ctx, r, e)
	}
	return nil
}

// noteHaltingEntry reports the certificate of the entry that stopped the replay, if one did. That
// entry is not in the replayed tree, and may be just what the log wanted to hide.
func (w *Watcher) noteHaltingEntry(ctx context.Context) {
	next := w.judge.Replayed().Size()
	if next == w.history.Stored() {
		return
	}
	e, err := w.history.Entry(ctx, next)
	if err != nil {
		return
	}
	previous, _ := w.records.get(e.ID)
	status, err := e.Event.After(previous.Status)
	if err != nil {
		return
	}

	keys := e.Keys()
	if i := slices.IndexFunc(keys, w.isWatched); i >= 0 {
		w.records.note(ctx, record{Key: keys[i], Status: status, Index: e.Index}, e)
	}
}

// findHidden looks into the certificates that earlier lookups showed and this scan did not. Only a
// light watcher needs to: a replay finds any change that the entries do not account for.
func (w *Watcher) findHidden(ctx context.Context, listed listedAt) error {
	if !w.light {
		return nil
	}
	for id, r := range w.records.all() {
		if index, ok := listed[id]; ok && index >= r.Index || !w.isWatched(r.Key) {
			continue
		}
		if err := w.checkHidden(ctx, r); err != nil {
			return err
		}
	}
	return nil
}

// checkHidden asks for one certificate again, and accuses the log if it is still missing. It lets
// pass a replica that has yet to reach the certificate's entry.
func (w *Watcher) checkHidden(ctx context.Context, r record) error {
	name, id, err := names.SplitKey(r.Key)
	if err != nil {
		return err
	}
	head, listing, err := w.judge.Lookup(ctx, proof.Query{Name: name.String(), ID: id})
	if err != nil || head.Size() <= r.Index {
		return err
	}
	f := evidence.File{Kind: evidence.HiddenCertificate, Head: head.Signed().Bytes(), Listing: listing}
	if now, err := f.Record(head, r.Key); err != nil || now.Status != 0 && now.Index >= r.Index {
		return err
	}

	unproved := fmt.Errorf("certificate %x is no longer listed as it was", id)
	f.Leaves, err = w.client.Leaves(ctx, head, r.Index)
	if err != nil {
		return errors.Join(unproved, err)
	}
	e, err := replay.Parse(r.Index, f.Leaves[0].Leaf)
	if err != nil {
		return errors.Join(unproved, err)
	}
	f.Name = slices.Index(e.Facts.Names, name)

	if proved := w.judge.Accuse(proof.CertID(id).String(), f); !proved {
		return unproved
	}
	return nil
}
