package store

import (
	"log/slog"
	"time"
)

const progressEvery = 2 * time.Second

// LogProgress returns a function to call as a pass over the entries goes on. It logs every few
// seconds, and at the end if it has logged before, so a short pass is silent.
func LogProgress(logger *slog.Logger, task string, now func() time.Time) func(done, total uint64) {
	last := now()
	shown := false
	return func(done, total uint64) {
		if now().Sub(last) >= progressEvery || shown && done == total {
			logger.Info(task, "done", done, "total", total, "percent", 100*done/max(1, total))
			last = now()
			shown = true
		}
	}
}
