package main

import (
	"cmp"
	"slices"
	"time"
)

// turnsIn returns how many turns a timing of handshakes gets, for a given -window.
func turnsIn(window time.Duration) int { return int(window / (50 * time.Millisecond)) }

// timeEach returns the time of one call of each function: the median of many short turns, taken
// in rotation so that whatever else the machine does falls on all of them alike.
func timeEach(turns int, fs ...func()) []time.Duration {
	const turn = 20 * time.Millisecond
	samples := make([][]time.Duration, len(fs))
	for range turns {
		for i, f := range fs {
			start := time.Now()
			calls := 0
			for batch := 1; time.Since(start) < turn; batch += batch/4 + 1 {
				for range batch {
					f()
				}
				calls += batch
			}
			samples[i] = append(samples[i], time.Since(start)/time.Duration(calls))
		}
	}
	medians := make([]time.Duration, len(fs))
	for i := range fs {
		medians[i] = quantile(samples[i], 0.5)
	}
	return medians
}

func quantile[T cmp.Ordered](values []T, q float64) T {
	slices.Sort(values)
	return values[int(q*float64(len(values)-1))]
}

// cycle returns a function that calls f with 0 to n-1, over and over.
func cycle(n int, f func(i int)) func() {
	i := 0
	return func() {
		f(i % n)
		i++
	}
}
