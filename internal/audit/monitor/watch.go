package monitor

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/proof"
)

// A query is one range of the search tree.
type query struct {
	name       names.Name
	subdomains bool
}

func queriesFor(watch []names.Name) (queries []query) {
	for _, name := range watch {
		queries = append(queries, query{name, true})
		if wildcard, ok := name.Wildcard(); ok {
			queries = append(queries, query{wildcard, false})
		}
	}
	return queries
}

func (m *Monitor) isWatched(key []byte) bool {
	return slices.ContainsFunc(m.queries, func(q query) bool { return bytes.HasPrefix(key, q.name.Prefix(q.subdomains)) })
}

// watch compares the search tree with the records of what has been reported. Going by the tree and
// not by the entries, it finds the past of a name that has only just been added.
func (m *Monitor) watch(ctx context.Context) error {
	if len(m.queries) == 0 || m.head == nil {
		return nil
	}
	size := m.Applied
	if m.cfg.Light {
		size = m.head.Size()
	}
	if size > m.watched {
		listed := make(map[proof.CertID]uint64)
		for _, q := range m.queries {
			at, err := m.scan(ctx, q, listed)
			if err != nil {
				return fmt.Errorf("listing %v: %w", q.name, err)
			}
			size = min(size, at)
		}
		if err := m.findHidden(ctx, listed); err != nil {
			return err
		}
		m.watched = size
	}
	m.watchHalted(ctx)
	return nil
}

// scan notes every record of q, and returns the size of the oldest tree that it read from.
func (m *Monitor) scan(ctx context.Context, q query, listed map[proof.CertID]uint64) (oldest uint64, _ error) {
	oldest = m.head.Size()
	for r := (searchtree.Range{Prefix: q.name.Prefix(q.subdomains)}); ; {
		size, root, listing, err := m.list(ctx, q, r)
		if err != nil {
			return 0, err
		}
		items, more, err := searchtree.VerifyListing(root, r, listing)
		if err == nil {
			err = m.noteAll(ctx, items, listed)
		}
		if oldest = min(oldest, size); err != nil || !more {
			return oldest, err
		}
		r.After = items[len(items)-1].Key
	}
}

func (m *Monitor) list(ctx context.Context, q query, r searchtree.Range) (size uint64, root searchtree.Hash, listing []byte, _ error) {
	if tree := m.replayer.Search(); !m.cfg.Light {
		return m.Applied, tree.Root(), tree.List(r, api.MaxPage), nil
	}
	head, listing, err := m.lookup(ctx, proof.Query{Name: q.name.String(), Subdomains: q.subdomains, After: r.After})
	if err != nil {
		return 0, root, nil, err
	}
	return head.Size(), head.Signed().SearchRoot, listing, nil
}

// noteAll reports those of items that are news.
func (m *Monitor) noteAll(ctx context.Context, items []searchtree.Item, listed map[proof.CertID]uint64) error {
	var news []record
	var indexes []uint64
	for _, item := range items {
		_, id, err := names.SplitKey(item.Key)
		if err != nil {
			return err
		}
		known, isKnown := m.records[id]
		if _, again := listed[id]; !again && (!isKnown || item.Value.Index > known.Index) {
			news = append(news, record{item.Key, proof.Status(item.Value.Status), item.Value.Index})
			indexes = append(indexes, item.Value.Index)
		}
		listed[id] = item.Value.Index
	}
	leaves, err := m.prove(ctx, indexes...)
	if err != nil {
		return err
	}
	for i, r := range news {
		e, _ := replay.Parse(r.Index, leaves[i].Leaf) // the alert goes out even without it
		m.note(r, e)
	}
	return nil
}

// note raises the alerts for a record whose key is well-formed, given the entry that it points to.
func (m *Monitor) note(r record, e replay.Entry) {
	name, id, _ := names.SplitKey(r.Key)
	subject, own := &alert.Certificate{ID: id, Name: name.String(), Status: r.Status, Index: r.Index}, false
	if e.Leaf != nil && e.ID == id {
		own = slices.Contains(m.cfg.OwnKeys, sha256.Sum256(e.Facts.SPKI))
		if cert, err := e.Cert.Parse(); err == nil {
			subject.Summary = new(certtext.Summarize(cert))
		}
	}
	if _, known := m.records[id]; !known && !own {
		m.raise("certificate/"+subject.ID.String(), alert.Alert{Kind: alert.NewCertificate, Message: "a certificate for " + subject.Name + " was logged", Certificate: subject})
	}
	// That the owner's own certificate is revoked is the most urgent news of all.
	if r.Status == proof.Revoked {
		m.raise("revocation/"+subject.ID.String(), alert.Alert{Kind: alert.Revocation, Message: "a certificate for " + subject.Name + " was revoked", Certificate: subject})
	}
	m.setRecord(id, r)
}

// watchHalted reports the certificate of the entry that stopped the replay. It may be just what
// the log wanted to hide.
func (m *Monitor) watchHalted(ctx context.Context) {
	if m.Applied == m.Held {
		return
	}
	e, err := m.heldEntry(ctx, m.Applied)
	if err != nil {
		return
	}
	keys := e.Keys()
	status, err := e.Event.After(m.records[e.ID].Status)
	if i := slices.IndexFunc(keys, m.isWatched); i >= 0 && err == nil {
		m.note(record{keys[i], status, e.Index}, e)
	}
}

// findHidden looks into the certificates that earlier lookups showed and the last did not. A
// replica that is behind looks the same at first sight.
func (m *Monitor) findHidden(ctx context.Context, listed map[proof.CertID]uint64) error {
	if !m.cfg.Light {
		return nil
	}
	for id, r := range m.records {
		if index, ok := listed[id]; ok && index >= r.Index || !m.isWatched(r.Key) {
			continue
		}
		if err := m.checkHidden(ctx, r); err != nil {
			return err
		}
	}
	return nil
}

func (m *Monitor) checkHidden(ctx context.Context, r record) error {
	name, id, err := names.SplitKey(r.Key)
	if err != nil {
		return err
	}
	head, listing, err := m.lookup(ctx, proof.Query{Name: name.String(), ID: id})
	if err != nil || head.Size() <= r.Index {
		return err
	}
	f := evidence.File{Kind: evidence.HiddenCertificate, Head: head.Signed().Bytes(), Listing: listing}
	if now, err := f.Record(head, r.Key); err != nil || now.Status != 0 && now.Index >= r.Index {
		return err
	}
	if f.Leaves, err = m.fetchLeaves(ctx, head, r.Index); err == nil {
		var e replay.Entry
		if e, err = replay.Parse(r.Index, f.Leaves[0].Leaf); err == nil {
			f.Name = slices.Index(e.Facts.Names, name)
		}
	}
	if m.accuse(proof.CertID(id).String(), f) != "" {
		return nil
	}
	return errors.Join(fmt.Errorf("certificate %x is no longer listed as it was", id), err)
}
