// Package watch tells the owner of a name which certificates a log has for it, and when one of
// them is revoked.
//
// It compares the log's search tree with its own records of what it has seen. Going by the tree and
// not by new entries, it also finds the past of a name that has only just been added.
package watch

import (
	"bytes"
	"context"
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
	Names   []names.Name   // each with its subdomains, and the wildcard that covers it
	OwnKeys []entry.Digest // hashes of SubjectPublicKeyInfos whose certificates are expected
	Light   bool           // ask the log for listings, since the judge replays no entries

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

	queries []query
	records *records
	scanned uint64 // the size of the log up to which the names have been looked at
}

// A query is one range of the search tree.
type query struct {
	name       names.Name
	subdomains bool
}

func (q query) prefix() []byte { return q.name.Prefix(q.subdomains) }

// Open reads the records of earlier runs from the state folder.
func Open(ctx context.Context, cfg Config) (*Watcher, error) {
	records, err := loadRecords(ctx, cfg.Folder, cfg.Alerts, cfg.OwnKeys)
	if err != nil {
		return nil, err
	}

	w := &Watcher{client: cfg.Client, history: cfg.History, judge: cfg.Judge, light: cfg.Light, records: records}
	for _, name := range cfg.Names {
		w.queries = append(w.queries, query{name: name, subdomains: true})
		if wildcard, ok := name.Wildcard(); ok {
			w.queries = append(w.queries, query{name: wildcard})
		}
	}
	return w, nil
}

func (w *Watcher) isWatched(key []byte) bool {
	return slices.ContainsFunc(w.queries, func(q query) bool { return bytes.HasPrefix(key, q.prefix()) })
}

// Scan raises an alert for each change to the watched names since it last looked.
func (w *Watcher) Scan(ctx context.Context) error {
	head := w.history.Head()
	if len(w.queries) == 0 || head == nil {
		return nil
	}
	size := w.judge.Replayed().Size()
	if w.light {
		size = head.Size()
	}

	if size > w.scanned {
		listed := make(listedAt)
		for _, q := range w.queries {
			oldest, err := w.scanRange(ctx, q, listed)
			if err != nil {
				return fmt.Errorf("listing %v: %w", q.name, err)
			}
			size = min(size, oldest)
		}
		if err := w.findHidden(ctx, listed); err != nil {
			return err
		}
		w.scanned = size
	}

	w.noteHaltingEntry(ctx)
	return nil
}

// listedAt has the certificates that one scan has met, each with the entry that set its status.
type listedAt map[proof.CertID]uint64

// scanRange notes every certificate of q, and returns the size of the oldest tree that it read from.
func (w *Watcher) scanRange(ctx context.Context, q query, listed listedAt) (uint64, error) {
	oldest := w.history.Head().Size()
	r := searchtree.Range{Prefix: q.prefix()}
	for {
		size, root, listing, err := w.list(ctx, q, r)
		if err != nil {
			return 0, err
		}
		oldest = min(oldest, size)

		items, more, err := searchtree.VerifyListing(root, r, listing)
		if err != nil {
			return 0, err
		}
		if err := w.noteItems(ctx, items, listed); err != nil {
			return 0, err
		}

		if !more {
			return oldest, nil
		}
		r.After = items[len(items)-1].Key
	}
}

// list returns one page of a listing, with the size and the root of the tree that it is from.
func (w *Watcher) list(ctx context.Context, q query, r searchtree.Range) (size uint64, root searchtree.Hash, listing []byte, _ error) {
	if !w.light {
		replayed := w.judge.Replayed()
		return replayed.Size(), replayed.Search().Root(), replayed.Search().List(r, api.MaxPage), nil
	}
	head, listing, err := w.judge.Lookup(ctx, proof.Query{Name: q.name.String(), Subdomains: q.subdomains, After: r.After})
	if err != nil {
		return 0, root, nil, err
	}
	return head.Size(), head.Signed().SearchRoot, listing, nil
}

// noteItems records those of items that are new or have changed.
func (w *Watcher) noteItems(ctx context.Context, items []searchtree.Item, listed listedAt) error {
	var changed []record
	var indexes []uint64
	for _, item := range items {
		_, id, err := names.SplitKey(item.Key)
		if err != nil {
			return err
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
		w.records.note(r, e)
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
		w.records.note(record{Key: keys[i], Status: status, Index: e.Index}, e)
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
