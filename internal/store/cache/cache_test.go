package cache

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/store/embedded"
)

func open(t *testing.T, cfg Config) *DB {
	t.Helper()
	db, err := Open(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { db.Close() })
	return db
}

func checkpoint(t *testing.T, db *DB) {
	t.Helper()
	if err := db.Checkpoint(); err != nil {
		t.Fatal(err)
	}
}

// contents returns the table "a".
func contents(db *DB) map[string]string {
	found := make(map[string]string)
	for key, value := range db.ScanPrefix([]byte("a")) {
		found[string(key)] = string(value)
	}
	return found
}

func TestAgainstAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	cfg := Config{Dir: "cache", FS: vfs.NewMem()}
	db := open(t, cfg)
	model, saved := map[string]string{}, map[string]string{}
	randomKey := func() string { return fmt.Sprintf("a%d", random.IntN(300)) }

	for round := range 200 {
		for range 20 {
			key := randomKey()
			if random.IntN(3) == 0 {
				db.Delete([]byte(key))
				delete(model, key)
			} else {
				model[key] = "value"[:random.IntN(5)]
				db.Set([]byte(key), []byte(model[key]))
			}
		}
		db.Set([]byte("b"), nil) // of another table

		switch random.IntN(8) {
		case 0, 1:
			checkpoint(t, db)
			saved = maps.Clone(model)
		case 2:
			db.Close()
			db = open(t, cfg)
			model = maps.Clone(saved)
		}

		from, to := randomKey(), []string{randomKey(), "c"}[round%2]
		var got []string
		for key := range db.Scan([]byte(from), []byte(to)) {
			got = append(got, string(key))
		}
		want := slices.DeleteFunc(slices.Sorted(maps.Keys(model)), func(k string) bool { return k < from || k >= to })
		value, found := db.Get([]byte(from))
		wantValue, wantFound := model[from]
		if !slices.Equal(got, want) || !maps.Equal(contents(db), model) || found != wantFound || string(value) != wantValue {
			t.Fatalf("round %d, from %s to %s: got %q, want %q; found %t", round, from, to, got, want, found)
		}
		if probed, found := db.Probe([]byte(from)); found != wantFound || string(probed) != wantValue {
			t.Fatalf("round %d: probing %s gives %q, %t", round, from, probed, found)
		}
	}
}

// A power cut may come at any write, and keep any part of what was not synced.
func TestACrashLeavesSomeCheckpointWhole(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	disk := vfs.NewCrashableMem()
	crashes := make(chan *vfs.MemFS, 1000)
	fs := errorfs.Wrap(disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind.ReadOrWrite() == errorfs.OpIsWrite && len(crashes) < cap(crashes)/2 {
			crashes <- disk.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 50, RNG: rand.New(rand.NewPCG(uint64(len(crashes)), 0))})
		}
		return nil
	}))

	db := open(t, Config{Dir: "cache", FS: fs})
	for round := range 6 {
		for i := range 50 {
			db.Set(NumberKey('a', uint64(i)), slices.Repeat([]byte{byte(round)}, 1+random.IntN(200)))
		}
		checkpoint(t, db)
	}
	db.Close()
	close(crashes)

	seen := make(map[byte]bool)
	for crashed := range crashes {
		db := open(t, Config{Dir: "cache", FS: crashed})
		found := contents(db)
		rounds := make(map[byte]bool)
		for _, value := range found {
			rounds[value[0]] = true
			seen[value[0]] = true
		}
		if db.Err() != nil || len(rounds) > 1 || len(found)%50 != 0 {
			t.Fatalf("%d keys, from rounds %v; %v", len(found), rounds, db.Err())
		}
		db.Close()
	}
	if len(seen) == 0 {
		t.Error("no crash came after a checkpoint")
	}
}

func TestAFlippedBitIsNeverRead(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	original := t.TempDir()
	db := open(t, Config{Dir: original})
	for i := range 300 {
		db.Set(NumberKey('a', uint64(i)), fmt.Append(nil, "value ", i))
	}
	checkpoint(t, db)
	want := contents(db)
	db.Close()

	files, _ := os.ReadDir(original)
	noticed := 0
	for _, file := range files {
		data, _ := os.ReadFile(filepath.Join(original, file.Name()))
		for range min(len(data), 12) {
			dir := filepath.Join(t.TempDir(), "cache")
			damaged := slices.Clone(data)
			damaged[random.IntN(len(data))] ^= 1 << random.IntN(8)
			if err := errors.Join(os.CopyFS(dir, os.DirFS(original)), os.WriteFile(filepath.Join(dir, file.Name()), damaged, 0o600)); err != nil {
				t.Fatal(err)
			}

			db := open(t, Config{Dir: dir})
			if err := db.Scrub(t.Context(), nil); errors.Is(err, ErrDamaged) {
				noticed++
				if !errors.Is(db.Checkpoint(), ErrDamaged) || db.Reset() != nil || db.Err() != nil {
					t.Fatalf("%s: the damage was not kept until a reset", file.Name())
				}
			}
			if got := contents(db); len(got) > 0 && !maps.Equal(got, want) {
				t.Fatalf("%s: read %d wrong keys", file.Name(), len(got))
			}
			db.Close()
		}
	}
	if noticed == 0 {
		t.Error("no flip was in the data")
	}
}

func TestOneFileSpoiledInUseIsDamage(t *testing.T) {
	for name, spoil := range map[string]func(string) error{
		"deleted":   os.Remove,
		"cut short": func(path string) error { return os.Truncate(path, 10) },
	} {
		cfg := Config{Dir: t.TempDir()}
		db := open(t, cfg)
		db.Set([]byte("a"), []byte("value"))
		checkpoint(t, db)
		db.Close()

		db = open(t, cfg)
		tables, _ := filepath.Glob(filepath.Join(cfg.Dir, "*.sst"))
		if err := spoil(tables[0]); err != nil {
			t.Fatal(err)
		}
		if _, found := db.Get([]byte("a")); found || !errors.Is(db.Err(), ErrDamaged) {
			t.Errorf("%s: found %v, %v", name, found, db.Err())
		}
		if err := errors.Join(db.Reset(), db.Err()); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// An operator who reads that the store is broken starts a recovery.
func TestItsDamageIsNotBlamedOnTheStore(t *testing.T) {
	var logs strings.Builder
	cfg := Config{Dir: t.TempDir(), Logger: slog.New(slog.NewTextHandler(&logs, nil))}
	open(t, cfg).Close()
	manifests, _ := filepath.Glob(filepath.Join(cfg.Dir, "MANIFEST-*"))
	if err := os.Truncate(manifests[0], 20); err != nil {
		t.Fatal(err)
	}
	open(t, cfg).Close()
	if !strings.Contains(logs.String(), "built again") || strings.Contains(logs.String(), store.ErrBroken.Error()) {
		t.Error(logs.String())
	}
}

func TestItLeavesOthersFilesAlone(t *testing.T) {
	dir := t.TempDir()
	notes := filepath.Join(dir, "notes.log")
	if err := os.WriteFile(notes, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Open(Config{Dir: dir}); err == nil {
		t.Fatal("took a folder that holds other files")
	}

	dir = t.TempDir()
	db := open(t, Config{Dir: dir})
	db.Set([]byte("a"), nil)
	checkpoint(t, db)
	moved := filepath.Join(dir, "notes.log")
	if err := os.Rename(notes, moved); err != nil {
		t.Fatal(err)
	}

	if _, err := Open(Config{Dir: dir}); !errors.Is(err, embedded.ErrInUse) {
		t.Errorf("opening it twice: got %v", err)
	}
	if err := db.Reset(); err != nil || len(contents(db)) > 0 {
		t.Errorf("after a reset: %v, %v", contents(db), err)
	}
	if _, err := os.Stat(moved); err != nil {
		t.Error(err)
	}
}

func TestAFullDiskIsAnError(t *testing.T) {
	full := &errorfs.Toggle{Injector: errorfs.ErrInjected.If(errorfs.Writes)}
	db := open(t, Config{Dir: "cache", FS: errorfs.Wrap(vfs.NewMem(), full)})
	full.On()
	db.Set([]byte("a"), nil)
	if err := errors.Join(db.Checkpoint(), db.Close()); !errors.Is(err, store.ErrBroken) {
		t.Errorf("got %v", err)
	}
}

func TestHashesAcrossRows(t *testing.T) {
	db := open(t, Config{})
	hashes := db.Hashes('h')
	var want []tlog.Hash
	var positions []int64
	for run := range 20 {
		start := len(want)
		for i := range 3 * run {
			positions = append(positions, int64(len(want)))
			want = append(want, tlog.Hash{byte(run), byte(i)})
		}
		hashes.Put(int64(start), want[start:])
		if run%3 == 0 {
			checkpoint(t, db)
		}
	}

	if got, err := hashes.ReadHashes(positions); err != nil || !slices.Equal(got, want) {
		t.Errorf("read other hashes: %v", err)
	}
	if _, err := hashes.ReadHashes([]int64{int64(len(want))}); !errors.Is(err, ErrDamaged) {
		t.Errorf("past the end: got %v", err)
	}
}

func TestAFolderDeletedInUseCostsOnlyAReset(t *testing.T) {
	for _, pattern := range []string{"cache", "cache/*"} {
		parent := t.TempDir()
		cfg := Config{Dir: filepath.Join(parent, "cache")}
		db := open(t, cfg)
		doomed, _ := filepath.Glob(filepath.Join(parent, pattern))
		for _, path := range doomed {
			if err := os.RemoveAll(path); err != nil {
				t.Fatal(err)
			}
		}

		db.Set([]byte("a"), nil)
		if err := db.Checkpoint(); !errors.Is(err, ErrDamaged) || db.Err() == nil {
			t.Fatalf("%s: the checkpoint: got %v", pattern, err)
		}
		if err := db.Reset(); err != nil {
			t.Fatal(err)
		}
		db.Set([]byte("b"), nil)
		checkpoint(t, db)
		db.Close()
		if _, found := open(t, cfg).Get([]byte("b")); !found {
			t.Errorf("%s: the next start found nothing", pattern)
		}
	}
}

func TestAFailedResetLeavesAFailedCache(t *testing.T) {
	var broken atomic.Bool
	db := open(t, Config{Dir: "cache", FS: errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if broken.Load() && op.Kind == errorfs.OpList {
			return errorfs.ErrInjected
		}
		return nil
	}))})

	broken.Store(true)
	if db.Reset() == nil {
		t.Fatal("the reset succeeded")
	}
	if _, found := db.Get([]byte("a")); found || db.Err() == nil || db.Checkpoint() == nil {
		t.Error("it passes for a sound cache")
	}
	broken.Store(false)
	if err := errors.Join(db.Reset(), db.Err()); err != nil {
		t.Error(err)
	}
}
