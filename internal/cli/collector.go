package cli

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

const (
	// heapFloor is how far a small heap may grow between collections. Each of them scans the stack of
	// every connection, so with many clients they are worth saving.
	heapFloor = 128 << 20

	// A large heap is mostly long-lived and free of pointers, so collecting it often is cheap.
	minGCPercent = 60
	maxGCPercent = 200
)

// paceCollector sets the garbage collector's pace anew after each collection, until ctx ends. It
// leaves an operator's GOGC alone.
func paceCollector(ctx context.Context) {
	if os.Getenv("GOGC") != "" || ctx.Err() != nil {
		return
	}
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}}
	metrics.Read(samples)
	debug.SetGCPercent(gcPercent(samples[0].Value.Uint64() + samples[1].Value.Uint64()))

	// The next collection finds this unreachable. It is a pointer, so that it shares its memory with nothing.
	runtime.AddCleanup(new(*byte), paceCollector, ctx)
}

func gcPercent(live uint64) int {
	toFloor := int(100*heapFloor/max(live, 1<<20)) - 100
	return min(max(toFloor, minGCPercent), maxGCPercent)
}
