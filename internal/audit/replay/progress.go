package replay

import (
	"log/slog"
	"time"
)

const progressEvery = 2 * time.Second

// LogProgress returns a function to call as a replay goes on. It is silent if that is brief.
func LogProgress(logger *slog.Logger, now func() time.Time) func(done, total uint64) {
	last, shown := now(), false
	return func(done, total uint64) {
		if now().Sub(last) >= progressEvery || shown && done == total {
			logger.Info("checking entries", "done", done, "total", total, "percent", 100*done/max(1, total))
			last, shown = now(), true
		}
	}
}
