package ctlog

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
	"github.com/ctstaple/ctstaple/proof"
)

// replicaPoll is how often a replica with waiting followers looks for what the others wrote.
const replicaPoll = 100 * time.Millisecond

// A Feed tells followers of revocations, in signed parts. It keeps nothing for a follower, and
// serves any range of the log's history, so the follower alone decides how far back to look.
type Feed struct {
	published published
	signer    signer
	news      *news
	last      lastPart

	waiting    atomic.Int64
	closed     <-chan struct{}
	stop       context.CancelFunc
	background sync.WaitGroup
}

// lastPart is the part that was signed last. Followers that are woken together ask for the same one.
type lastPart struct {
	mu      sync.Mutex // guards the rest, and is kept while a new part is made
	start   uint64
	head    proof.SignedHead
	encoded []byte
}

func startFeed(ctx context.Context, p published, signer signer, news *news, refresher *refresher) *Feed {
	ctx, stop := context.WithCancel(context.WithoutCancel(ctx))
	f := &Feed{published: p, signer: signer, news: news, closed: ctx.Done(), stop: stop}
	if refresher.shared {
		f.background.Go(func() { f.watchReplicas(ctx, refresher) })
	}
	return f
}

func (f *Feed) stopFeed() {
	f.stop()
	f.background.Wait()
}

// watchReplicas keeps a revocation that another replica took from waiting for the sequencer's
// next round, which may be a second away.
func (f *Feed) watchReplicas(ctx context.Context, refresher *refresher) {
	ticker := time.NewTicker(replicaPoll)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if f.waiting.Load() > 0 {
			refresher.refresh(ctx)
		}
	}
}

// AwaitNews returns once an entry from start on revokes a certificate, or the head is dated until
// or later. It also returns when ctx ends, and when FeedPart would fail.
func (f *Feed) AwaitNews(ctx context.Context, start uint64, until time.Time) {
	f.waiting.Add(1)
	defer f.waiting.Add(-1)
	for {
		// The channel is taken first, so that nothing published after the look below is missed.
		coming := f.news.coming()
		if !f.isQuiet(start, until) {
			return
		}
		select {
		case <-coming:
		case <-ctx.Done():
			return
		case <-f.closed:
			return
		}
	}
}

func (f *Feed) isQuiet(start uint64, until time.Time) (quiet bool) {
	err := f.published.read(func(v state.View) error {
		_, count := v.Revocations(start)
		quiet = count == 0 && start <= v.Size() && v.Head().Time.Before(until)
		return nil
	})
	return quiet && err == nil
}

// FeedPart returns the signed part that begins at entry start, which proof.Log.VerifyFeedPart
// reads. It is a function of start and the latest head. The caller must not change it.
func (f *Feed) FeedPart(start uint64) ([]byte, error) {
	f.last.mu.Lock()
	defer f.last.mu.Unlock()

	var head proof.SignedHead
	var part *proof.FeedPart
	err := f.published.read(func(v state.View) (err error) {
		head = *v.Head()
		if head != f.last.head || start != f.last.start {
			part, err = cutPart(v, start)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	if part == nil {
		return f.last.encoded, nil
	}

	encoded := part.Bytes()
	signature, err := f.signer.sign(signed.FeedPart, encoded[len(part.Signature):])
	if err != nil {
		return nil, err
	}
	copy(encoded, signature[:])
	f.last.start = start
	f.last.head = head
	f.last.encoded = encoded
	return encoded, nil
}

// cutPart returns the unsigned part from start to the head, or as far as a part holds.
func cutPart(v state.View, start uint64) (*proof.FeedPart, error) {
	head := v.Head()
	if start > head.Size {
		return nil, refusal.Errorf(refusal.NotFound, "the log has %d entries, not %d", head.Size, start)
	}
	part := &proof.FeedPart{
		Start: proof.FeedPosition{Size: start, Time: time.UnixMilli(0)},
		End:   proof.FeedPosition{Size: head.Size, Time: head.Time},
	}
	if start > 0 {
		part.Start.Time = v.EntryTime(start - 1)
	}

	revocations, count := v.Revocations(start)
	part.IDs = make([]proof.CertID, 0, min(count, proof.MaxFeedIDs))
	for r := range revocations {
		if r.Event != entry.Revoked {
			continue
		}
		if len(part.IDs) == proof.MaxFeedIDs {
			part.End = proof.FeedPosition{Size: r.Index, Time: v.EntryTime(r.Index).Add(-time.Millisecond)}
			break
		}
		part.IDs = append(part.IDs, r.ID)
	}

	var err error
	part.Start.ChronRoot, err = v.RootAt(part.Start.Size)
	if err != nil {
		return nil, err
	}
	part.End.ChronRoot, err = v.RootAt(part.End.Size)
	return part, err
}
