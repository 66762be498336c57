package state

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/store/cache"
)

const (
	formatVersion = 1

	// maxUnsaved bounds the entries that a start replays after a crash.
	maxUnsaved = 4096
)

// A checkpoint says what the tables on disk are the state of. The fields are exported for encoding/binary.
type checkpoint struct {
	Version       uint8
	Totals        totals
	Search        searchtree.Saved
	Accumulator   accumulator.Point
	SoonestExpiry expiry
}

func checkpointKey() []byte { return []byte{tableCheckpoint} }

// load resumes from the last checkpoint. The pages of the search tree are checked as they are read.
func (d *Disk) load() error {
	encoded, found := d.db.Get(checkpointKey())
	if !found {
		if !d.db.IsEmpty() {
			return errors.New("the log halted while it was using it, or it is not a log's")
		}
		d.resume(checkpoint{}, accumulator.NewSet(d.secret))
		return d.db.Err()
	}

	var saved checkpoint
	n, err := binary.Decode(encoded, binary.BigEndian, &saved)
	if err != nil || n != len(encoded) || saved.Version != formatVersion {
		return errors.New("it is from another release")
	}

	buckets := func(yield func(int, []byte) bool) {
		for key, value := range d.db.ScanPrefix([]byte{tableElements}) {
			if !yield(int(lastNumber(key)), value) {
				return
			}
		}
	}
	set, err := accumulator.LoadSet(d.secret, buckets, saved.Accumulator)
	if err := d.db.Err(); err != nil {
		return err
	}
	if err != nil {
		return fmt.Errorf("it is damaged, or from another log: %w", err)
	}
	d.resume(saved, set)
	return nil
}

// SaveIfDue implements Writer.
func (d *Disk) SaveIfDue() error {
	unsavedBytes := d.db.PendingBytes() + int64(len(d.recorder.buckets))*accumulator.MaxBucketBytes
	isServing := d.published.Load().head != nil
	if d.search.Full() || unsavedBytes > d.bytes/8 || isServing && d.recorder.entries >= maxUnsaved {
		return d.save()
	}
	return nil
}

// save needs no lock: it changes nothing that a reader can tell.
func (d *Disk) save() error {
	if d.distrusted {
		return nil
	}
	t := d.published.Load()
	for number := range d.recorder.buckets {
		key := cache.NumberKey(tableElements, uint64(number))
		if elements := t.set.SaveBucket(number); elements != nil {
			d.db.Set(key, elements)
		} else {
			d.db.Delete(key)
		}
	}

	encoded, err := binary.Append(nil, binary.BigEndian, checkpoint{
		Version:       formatVersion,
		Totals:        t.totals,
		Search:        d.search.Save(),
		Accumulator:   t.set.Value(),
		SoonestExpiry: d.recorder.expiries.soonest,
	})
	if err != nil {
		return err
	}
	d.db.Set(checkpointKey(), encoded)

	d.recorder.entries = 0
	clear(d.recorder.buckets)
	clear(d.recorder.families.numbers)
	return d.db.Checkpoint()
}

// Distrust implements Writer. A bit that flipped in memory may have been saved, with a checksum that fits.
func (d *Disk) Distrust() {
	if d.distrusted {
		return
	}
	d.distrusted = true
	d.db.Delete(checkpointKey())
	_ = d.db.Checkpoint() // if it fails, the next start has its own checks
}
