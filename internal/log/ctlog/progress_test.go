package ctlog

import (
	"context"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/store/embedded"
	"github.com/ctstaple/ctstaple/internal/store/transfer"
)

// A slowStore takes a while for each read of entries.
type slowStore struct {
	store.Store
	delay time.Duration
}

func (s slowStore) Entries(ctx context.Context, start uint64, n int) ([][]byte, error) {
	time.Sleep(s.delay)
	return s.Store.Entries(ctx, start, n)
}

func TestOnlyALongPassShowsProgress(t *testing.T) {
	start := func(t *testing.T, cfg Config) {
		l, err := Open(t.Context(), cfg)
		must(t, err)
		l.Close()
	}
	backup := func(t *testing.T, cfg Config) {
		to, err := embedded.Open(vfs.NewMem(), "backup", slog.New(slog.DiscardHandler))
		must(t, err)
		_, err = transfer.Job{Identity: cfg.Identity, From: cfg.Store, To: to, Logger: cfg.Logger}.Backup(t.Context())
		must(t, err, to.Close())
	}

	for name, pass := range map[string]func(*testing.T, Config){"start": start, "backup": backup} {
		for delay, want := range map[time.Duration]bool{time.Millisecond: false, 3 * time.Second: true} {
			synctest.Test(t, func(t *testing.T) {
				cfg := memoryConfig(t)
				l, err := Open(t.Context(), cfg)
				must(t, err)
				submitOne(t, l)
				l.Close()

				var logs strings.Builder
				cfg.Logger = slog.New(slog.NewTextHandler(&logs, nil))
				cfg.Store = slowStore{cfg.Store, delay}
				pass(t, cfg)
				if shown := strings.Contains(logs.String(), "done=1 total=1 percent=100"); shown != want {
					t.Errorf("a %s with reads of %v said %q", name, delay, &logs)
				}
			})
		}
	}
}
