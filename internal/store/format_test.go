//go:build unix

package store_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/test/pgtest"
)

// renameObject is the migration from version 1 to 2. It fails on data of any other version.
func renameObject(ctx context.Context, old store.Reader, change *store.Change) error {
	value, err := old.Get(ctx, "old")
	if err != nil {
		return err
	}
	change.Put["new"] = value
	change.Delete = []string{"old", "new"}
	return nil
}

// appendEntry is the migration from version 2 to 3. Applying it twice would show.
func appendEntry(ctx context.Context, old store.Reader, change *store.Change) error {
	entries, err := old.Entries(ctx, 0, 1)
	if err != nil {
		return err
	}
	value, err := old.Get(ctx, "new")
	if err != nil {
		return err
	}
	change.Put["new"] = slices.Concat(value, entries[0])
	change.Head = slices.Concat(change.Head, entries[0])
	return nil
}

func testFormat(version int) store.Format { return store.Format{renameObject, appendEntry}[:version-1] }

func writeVersion1(t *testing.T, open opener) {
	t.Helper()
	s := mustOpen(t, open)
	check(t, s.Append(t.Context(), store.Batch{Head: []byte("h"), Entries: list("e"), Objects: map[string][]byte{"old": []byte("v")}}))
	check(t, s.Put(t.Context(), "other", []byte("kept")))
	check(t, s.Close())
}

// wantVersion checks that the data is wholly of one version. It migrates nothing: it opens the
// place with migrations that only fail.
func wantVersion(t *testing.T, open opener, version int) {
	t.Helper()
	s := mustOpen(t, open, slices.Repeat(store.Format{interrupted}, version-1)...)
	wantHead(t, s, map[int][]byte{1: []byte("h"), 2: []byte("h"), 3: []byte("he")}[version])
	wantObject(t, s, "old", map[int][]byte{1: []byte("v")}[version])
	wantObject(t, s, "new", map[int][]byte{2: []byte("v"), 3: []byte("ve")}[version])
	wantObject(t, s, "other", []byte("kept"))
	wantEntries(t, s, 0, 2, list("e"))
	check(t, s.Close())
}

func interrupted(_ context.Context, _ store.Reader, change *store.Change) error {
	change.Put["other"] = []byte("half done")
	return errors.New("interrupted")
}

// migrate opens the place and closes it again.
func migrate(open opener, format store.Format) error {
	s, err := open(format)
	if err != nil {
		return err
	}
	return s.Close()
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

// The first release reads no other version, so a migration ends going back to it.
func TestLogFormatIsVersion1(t *testing.T) { check(t, store.LogFormat().Check("1")) }

func TestMigrations(t *testing.T) {
	eachStore(t, func(t *testing.T, newPlace func(*testing.T) opener) {
		t.Run("run in order, once", func(t *testing.T) {
			open := newPlace(t)
			writeVersion1(t, open)
			for range 2 {
				check(t, migrate(open, testFormat(3)))
				wantVersion(t, open, 3)
			}
			check(t, mustOpen(t, open, testFormat(3)...).Append(t.Context(), store.Batch{Previous: []byte("he"), Head: []byte("next")}))
		})

		t.Run("a new store needs none", func(t *testing.T) {
			open := newPlace(t)
			check(t, migrate(open, store.Format{interrupted}))
			wantError(t, migrate(open, testFormat(1)), `version "2"`)
		})

		t.Run("an empty store stays empty", func(t *testing.T) {
			open := newPlace(t)
			check(t, migrate(open, testFormat(1)))
			nothing := func(context.Context, store.Reader, *store.Change) error { return nil }
			wantHead(t, mustOpen(t, open, nothing), nil)
		})

		t.Run("interrupted", func(t *testing.T) {
			open := newPlace(t)
			writeVersion1(t, open)
			wantError(t, migrate(open, store.Format{renameObject, interrupted}), "from format version 2: interrupted")
			wantVersion(t, open, 2)
			check(t, migrate(open, testFormat(3)))
			wantVersion(t, open, 3)
		})

		t.Run("too new", func(t *testing.T) {
			open := newPlace(t)
			writeVersion1(t, open)
			check(t, migrate(open, testFormat(3)))
			wantError(t, migrate(open, testFormat(2)), `the data has format version "3" and this release reads version 2: upgrade ctstaple`)
			wantVersion(t, open, 3)
		})
	})
}

func TestPowerCutAtEachWriteOfAMigration(t *testing.T) {
	original := vfs.NewCrashableMem()
	writeVersion1(t, inFolder(original, "data"))

	// Compactions write in the background, so which write is the nth differs from run to run.
	survivors := make(map[int]bool)
	for sweeps := 0; sweeps < 10 && len(survivors) < 3; sweeps++ {
		cutAtEachWrite(t, original, survivors)
	}
	if len(survivors) != 3 {
		t.Errorf("the power cuts left only the versions %v", survivors)
	}
}

// cutAtEachWrite notes the versions that a migration of original is left at.
func cutAtEachWrite(t *testing.T, original *vfs.MemFS, survivors map[int]bool) {
	for n := int32(1); ; n++ {
		var writes atomic.Int32
		disk := original.CrashClone(vfs.CrashCloneCfg{})
		failing := errorfs.Wrap(disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
			if op.Kind.ReadOrWrite() != errorfs.OpIsWrite || op.Kind == errorfs.OpLock {
				return nil
			}
			count := writes.Add(1)
			if count >= n {
				return syscall.EIO
			}
			return nil
		}))
		err := migrate(inFolder(failing, "data"), testFormat(3))
		if writes.Load() < n {
			check(t, err)
			break
		}

		// Each older release refuses the data, up to the one whose version it has.
		open := inFolder(disk.CrashClone(vfs.CrashCloneCfg{}), "data")
		version := 1
		for version < 3 && migrate(open, testFormat(version)) != nil {
			version++
		}
		survivors[version] = true
		wantVersion(t, open, version)

		check(t, migrate(open, testFormat(3)))
		wantVersion(t, open, 3)
	}
}

func TestMigratingASharedDatabase(t *testing.T) {
	cluster := pgtest.New(t)
	newDatabase := func(t *testing.T) (url string, open opener) {
		url = cluster.NewDatabase()
		open = inDatabase(t, url)
		writeVersion1(t, open)
		return url, open
	}

	t.Run("replicas start at once", func(t *testing.T) {
		const replicas = 6
		_, open := newDatabase(t)

		// Every replica works out each change before any may write it.
		var format store.Format
		for _, migration := range testFormat(3) {
			var ready sync.WaitGroup
			ready.Add(replicas)
			format = append(format, func(ctx context.Context, old store.Reader, change *store.Change) error {
				defer ready.Wait()
				defer ready.Done()
				return migration(ctx, old, change)
			})
		}
		var wg sync.WaitGroup
		for range replicas {
			wg.Go(func() {
				if err := migrate(open, format); err != nil {
					t.Error(err)
				}
			})
		}
		wg.Wait()
		wantVersion(t, open, 3)
	})

	t.Run("a slow replica is overtaken", func(t *testing.T) {
		_, open := newDatabase(t)
		overtaken := func(ctx context.Context, old store.Reader, change *store.Change) error {
			check(t, migrate(open, testFormat(2)))
			return renameObject(ctx, old, change)
		}
		check(t, migrate(open, store.Format{overtaken, appendEntry}))
		wantVersion(t, open, 3)
	})

	t.Run("a stale change is not written", func(t *testing.T) {
		_, open := newDatabase(t)
		stale := func(_ context.Context, _ store.Reader, change *store.Change) error {
			change.Put["new"] = []byte("stale")
			change.Delete = []string{"other"}
			return migrate(open, testFormat(2))
		}
		check(t, migrate(open, store.Format{stale}))
		wantVersion(t, open, 2)
	})

	t.Run("an older replica is running", func(t *testing.T) {
		_, open := newDatabase(t)
		running := mustOpen(t, open)
		racing := func(ctx context.Context, _ store.Reader, _ *store.Change) error {
			return running.Append(ctx, store.Batch{Previous: []byte("h"), Head: []byte("later")})
		}
		wantError(t, migrate(open, store.Format{racing}), "stop the replicas of the older release")
		wantHead(t, running, []byte("later"))

		check(t, migrate(open, testFormat(2)))
		if running.Append(t.Context(), store.Batch{Previous: []byte("later"), Head: []byte("h")}) == nil {
			t.Error("the older replica appended to migrated data")
		}
	})

	t.Run("the commit fails", func(t *testing.T) {
		url, open := newDatabase(t)
		cluster.Exec(url, `CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'injected'; END $$;
			CREATE CONSTRAINT TRIGGER fail AFTER INSERT ON ctstaple_objects INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION fail()`)
		wantError(t, migrate(open, testFormat(3)), "injected")
		wantVersion(t, open, 1)
	})

	t.Run("the server crashes between two migrations", func(t *testing.T) {
		url, open := newDatabase(t)
		crash := func(ctx context.Context, old store.Reader, change *store.Change) error {
			defer cluster.Crash()
			return appendEntry(ctx, old, change)
		}
		wantError(t, migrate(inDatabase(t, url+"&synchronous_commit=off"), store.Format{renameObject, crash}), "from format version 2")
		cluster.Start()
		wantVersion(t, open, 2)
		check(t, migrate(open, testFormat(3)))
		wantVersion(t, open, 3)
	})
}
