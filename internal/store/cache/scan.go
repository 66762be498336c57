package cache

import (
	"bytes"
	"context"
	"iter"
	"slices"

	"github.com/ctstaple/ctstaple/internal/store/embedded"
)

// A scan reads in steps that grow, since many scans stop at once and others go through a table.
const (
	firstStep = 8
	lastStep  = 1024
)

// Scan yields the keys from one up to another, in order, with their values. It stays within the
// table of from. It holds no lock while it yields, so a change made meanwhile may or may not show.
func (db *DB) Scan(from, to []byte) iter.Seq2[[]byte, []byte] {
	if end := PrefixEnd(from[:1]); bytes.Compare(to, end) > 0 {
		to = end
	}
	return func(yield func(key, value []byte) bool) {
		from := from
		for step := firstStep; bytes.Compare(from, to) < 0; step = min(4*step, lastStep) {
			pairs, next := db.scanStep(from, to, step)
			for _, p := range pairs {
				if !yield(p.Key, p.Value) {
					return
				}
			}
			from = next
		}
	}
}

// ScanPrefix is Scan of the keys that start with prefix.
func (db *DB) ScanPrefix(prefix []byte) iter.Seq2[[]byte, []byte] {
	return db.Scan(prefix, PrefixEnd(prefix))
}

// PrefixEnd returns the first key after all that start with prefix, whose table is not 0xff.
func PrefixEnd(prefix []byte) []byte {
	end := slices.Clone(prefix)
	for end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	end[len(end)-1]++
	return end
}

// scanStep returns the first pairs of a range, and the key at which the rest starts.
func (db *DB) scanStep(from, to []byte, limit int) (pairs []embedded.Pair, next []byte) {
	// The changes are read first. A checkpoint in between then shows them twice, rather than never.
	changes := db.pending.between(from, to)
	var stored []embedded.Pair
	failed := true
	db.read(func(disk *embedded.Scratch) (err error) {
		stored, err = disk.Scan(from, to, limit)
		failed = err != nil
		return err
	})
	if failed {
		return nil, to
	}

	next = to
	if len(stored) == limit {
		next = slices.Concat(stored[limit-1].Key, []byte{0})
		changes = slices.DeleteFunc(changes, func(c embedded.Pair) bool { return bytes.Compare(c.Key, next) >= 0 })
	}
	return merge(stored, changes), next
}

// merge applies changes to stored pairs. Both are in order.
func merge(stored, changes []embedded.Pair) (pairs []embedded.Pair) {
	for _, c := range changes {
		for len(stored) > 0 && bytes.Compare(stored[0].Key, c.Key) <= 0 {
			if !bytes.Equal(stored[0].Key, c.Key) {
				pairs = append(pairs, stored[0])
			}
			stored = stored[1:]
		}
		if c.Value != nil {
			pairs = append(pairs, c)
		}
	}
	return append(pairs, stored...)
}

// Scrub reads all that is on disk, so that damage is found before someone needs the data. It calls
// pause, if that is not nil, between its steps. It returns Err, or why ctx has ended.
func (db *DB) Scrub(ctx context.Context, pause func()) error {
	for from := []byte{0}; from != nil && db.Err() == nil; {
		if err := ctx.Err(); err != nil {
			return err
		}
		db.read(func(disk *embedded.Scratch) error {
			pairs, err := disk.Scan(from, nil, lastStep)
			from = nil
			if len(pairs) > 0 {
				from = slices.Concat(pairs[len(pairs)-1].Key, []byte{0})
			}
			return err
		})
		if pause != nil {
			pause()
		}
	}
	return db.Err()
}
