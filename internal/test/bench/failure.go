package main

import (
	"fmt"
	"runtime/debug"
	"sync"
	"sync/atomic"
)

// check ends the run, since a benchmark has nothing to recover to. Deferred clean-ups still run.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

// catch returns a panic of f as an error, with the stack that it came from.
func catch(f func()) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%v\n\n%s", cause, debug.Stack())
		}
	}()
	f()
	return nil
}

// parallel calls f with 0 to n-1 from the given number of goroutines. If a call panics, no more are
// begun and parallel panics in its place, so that the caller's clean-ups run.
func parallel(workers, n int, f func(i int)) {
	var next atomic.Int64
	work := func() {
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			f(i)
		}
	}

	failures := make(chan error, workers)
	var wg sync.WaitGroup
	for range workers {
		wg.Go(func() {
			if err := catch(work); err != nil {
				next.Store(int64(n))
				failures <- err
			}
		})
	}
	wg.Wait()
	close(failures)
	check(<-failures)
}
