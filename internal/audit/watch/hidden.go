package watch

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/proof"
)

// A tally counts certificates by the first two bytes of their IDs. Two tallies show where a
// certificate has gone missing, with no memory for each.
type tally [256][256]uint32

func (t *tally) add(id proof.CertID)    { t[id[0]][id[1]]++ }
func (t *tally) remove(id proof.CertID) { t[id[0]][id[1]]-- }

// findHidden looks into the certificates that earlier lookups showed and this scan did not. Only a
// light watcher needs to: a replay finds any change that the entries do not account for.
func (w *Watcher) findHidden(ctx context.Context, listed *tally) error {
	if !w.light {
		return nil
	}
	for first := range listed {
		records, err := w.records.startingWith(ctx, byte(first))
		if err != nil {
			return err
		}
		groups := make(map[byte][]record)
		for _, r := range records {
			if _, id, _ := names.SplitKey(r.Key); w.isWatched(r.Key) {
				groups[id[1]] = append(groups[id[1]], r)
			}
		}

		for second, group := range groups {
			if int(listed[first][second]) == len(group) {
				continue
			}
			for _, r := range group {
				if err := w.checkHidden(ctx, r); err != nil {
					return err
				}
			}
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
