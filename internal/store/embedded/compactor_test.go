package embedded

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// overdueForCompaction returns a folder "cache" whose files all hold the same two keys.
func overdueForCompaction(t *testing.T) vfs.FS {
	fs := vfs.NewMem()
	events := listener{logger: slog.New(slog.DiscardHandler), breaker: newBreaker()}
	db, err := pebble.Open("cache", &pebble.Options{
		FS: fs, Logger: events, FormatMajorVersion: pebble.FormatTableFormatV6,
		DisableWAL: true, DisableAutomaticCompactions: true,
	})
	check(t, err)
	for range 10 {
		check(t, db.Set([]byte("a"), []byte("old"), pebble.NoSync))
		check(t, db.Set([]byte("z"), []byte("old"), pebble.NoSync))
		check(t, db.Flush())
	}
	check(t, db.Close())
	return fs
}

func TestOpeningWaitsForNoCompaction(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		resume := make(chan struct{})
		holdNewTables := errorfs.InjectorFunc(func(op errorfs.Op) error {
			if op.Kind == errorfs.OpCreate && strings.HasSuffix(op.Path, ".sst") {
				<-resume
			}
			return nil
		})
		s, err := OpenScratch(errorfs.Wrap(overdueForCompaction(t), holdNewTables), "cache", 1<<20, slog.New(slog.DiscardHandler))
		check(t, err)

		synctest.Wait()
		if n := s.db.Metrics().Compact.NumInProgress; n != 1 {
			t.Errorf("%d compactions are under way", n)
		}
		if value, err := s.Get([]byte("a")); string(value) != "old" {
			t.Errorf("read %q meanwhile: %v", value, err)
		}

		close(resume)
		synctest.Wait()
		if n := s.db.Metrics().Levels[0].Sublevels; n != 0 {
			t.Errorf("%d layers of files are left to merge", n)
		}
		check(t, s.Close())
	})
}

// Without compactions, Pebble would hold up the writes for ever.
func TestCompactionsKeepUpWithWrites(t *testing.T) {
	s, err := OpenScratch(vfs.NewMem(), "cache", 1<<20, slog.New(slog.DiscardHandler))
	check(t, err)
	for i := range 200 {
		value := []byte{byte(i)}
		check(t, s.Write([]Pair{{Key: []byte("a"), Value: value}, {Key: []byte("z"), Value: value}}))
		check(t, s.db.Flush())
	}

	if n := s.db.Metrics().Compact.Count; n < 2 {
		t.Errorf("%d compactions", n)
	}
	check(t, s.Close())
}
