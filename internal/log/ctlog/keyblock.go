package ctlog

import (
	"context"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
)

// maxKeyReads is how many of a key's certificates one request reads from the cache for one batch.
const maxKeyReads = 1024

// A keyBlock revokes every current certificate with a subject's key, over as many batches as that
// takes. The entry that blocks the key comes last, so no blocked key has a current certificate.
//
// A key may have any number of certificates, so it goes through them in passes, newest first, and
// keeps its place between batches. Each pass is over those that were logged during the one before.
type keyBlock struct {
	subject   *subject
	authority []byte

	// The pass is over the slots in [start, end), and has yet to do those before next. It leaves a
	// certificate behind only once its end is published, since a batch may be rolled back.
	start, next, end uint64
}

func (k *keyBlock) stage(ctx context.Context, b *batch) error {
	if b.draft.IsBlocked(k.subject.Key) {
		return nil
	}
	for _, staged := range b.subjects {
		if staged.Key == k.subject.Key {
			stageRevocation(b, staged, k.authority)
		}
	}

	if k.next == k.start {
		k.start, k.next, k.end = k.end, b.base.Size(), b.base.Size()
	}
	if err := k.stagePass(ctx, b); err != nil {
		return err
	}
	if k.end < b.base.Size() {
		return errNextBatch
	}
	b.append(k.subject, entry.KeyBlocked, k.authority)
	return nil
}

// stagePass stages the rest of the pass, or returns errNextBatch.
func (k *keyBlock) stagePass(ctx context.Context, b *batch) error {
	allEnded, reads := true, 0
	for c, err := range b.base.WithKey(k.subject.Key, k.next) {
		if err != nil {
			return b.health.halt(err)
		}
		if c.Slot < k.start {
			break
		}

		if !hasEnded(c.Status) {
			allEnded = false
			if err := stageLoggedRevocation(ctx, b, c.ID, k.authority); err != nil {
				return err
			}
		} else if allEnded {
			k.next = c.Slot
		}

		reads++
		if reads == maxKeyReads {
			return errNextBatch
		}
	}

	if allEnded {
		k.next = k.start
	}
	return nil
}
