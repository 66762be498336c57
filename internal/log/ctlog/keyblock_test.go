package ctlog

import (
	"context"
	"iter"
	"slices"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
)

// A countingView counts the certificates that are read by their key.
type countingView struct {
	state.View
	reads *int
}

func (v countingView) WithKey(key entry.Digest, end uint64) iter.Seq2[state.Logged, error] {
	return func(yield func(state.Logged, error) bool) {
		for c, err := range v.View.WithKey(key, end) {
			*v.reads++
			if !yield(c, err) {
				return
			}
		}
	}
}

func TestBlockingAKeyReadsEachCertificateAtMostTwice(t *testing.T) {
	const current, ended, late = 600, maxKeyReads + 100, 3
	ca, err := testca.New(time.Now)
	must(t, err)
	key := testca.NewKey()
	subjects := make([]*subject, current+ended+late)
	for i := range subjects {
		cert, err := ca.Sign(ca.Template("www.example.com"), key)
		must(t, err)
		subjects[i], err = subjectOfChain(chain.Chain{cert.Leaf, ca.Intermediate, ca.Root})
		must(t, err)
	}

	l, err := Open(t.Context(), memoryConfig(t))
	must(t, err)
	defer l.Close()
	authority := []byte("no one checks it here")
	must(t, l.sequencer.write(t.Context(), func(_ context.Context, b *batch) error {
		for _, s := range subjects[:current] {
			b.append(s, entry.Issued, nil)
		}
		for _, s := range subjects[current : current+ended] {
			b.append(s, entry.Revoked, authority)
		}
		return nil
	}))

	block := &keyBlock{subject: subjects[current], authority: authority}
	waiting := slices.Clone(subjects[current+ended:])
	var reads, mostInABatch int
	must(t, l.sequencer.write(t.Context(), func(ctx context.Context, b *batch) error {
		before := reads
		b.base = countingView{View: b.base, reads: &reads}
		err := block.stage(ctx, b)
		mostInABatch = max(mostInABatch, reads-before)
		if err != nil && len(waiting) > 0 { // the key is not blocked yet
			b.append(waiting[0], entry.Issued, nil)
			waiting = waiting[1:]
		}
		return err
	}))

	if stats := l.Stats(); stats.Current != 0 || stats.Revoked != len(subjects) {
		t.Errorf("of %d certificates, %d are current and %d revoked", len(subjects), stats.Current, stats.Revoked)
	}
	if reads > 2*len(subjects) || mostInABatch > maxKeyReads {
		t.Errorf("%d reads for %d certificates, and %d for one batch", reads, len(subjects), mostInABatch)
	}
}
