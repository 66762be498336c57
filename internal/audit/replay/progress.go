package replay

import (
	"log/slog"
	"time"

	"github.com/ctstaple/ctstaple/internal/store"
)

// LogProgress returns a function to call as a replay goes on. A short replay is silent.
func LogProgress(logger *slog.Logger, now func() time.Time) func(done, total uint64) {
	return store.LogProgress(logger, "checking entries", now)
}
