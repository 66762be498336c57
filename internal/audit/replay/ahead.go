package replay

import (
	"context"
	"iter"
	"runtime"
	"sync"
	"sync/atomic"
)

// ahead runs a sequence in a goroutine of its own, one item ahead of its reader. The sequence must
// end with an error soon after its context does. No goroutine outlives the reader's loop.
func ahead[T any](ctx context.Context, sequence func(context.Context) iter.Seq2[T, error]) iter.Seq2[T, error] {
	type result struct {
		item T
		err  error
	}
	return func(yield func(T, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		results := make(chan result, 1)
		go func() {
			defer close(results)
			for item, err := range sequence(ctx) {
				results <- result{item, err}
				if err != nil {
					return
				}
			}
		}()
		defer func() {
			cancel()
			for range results { // waits for the goroutine
			}
		}()

		for r := range results {
			if !yield(r.item, r.err) {
				return
			}
		}
	}
}

// onAllCores calls do for each number below n, starting them in order. Once a call has returned
// false it starts no more.
func onAllCores(n int, do func(i int) (more bool)) {
	var next atomic.Int64
	var wg sync.WaitGroup
	for range min(n, runtime.GOMAXPROCS(0)) {
		wg.Go(func() {
			for i := next.Add(1) - 1; i < int64(n); i = next.Add(1) - 1 {
				if more := do(int(i)); !more {
					next.Store(int64(n))
				}
			}
		})
	}
	wg.Wait()
}
