//go:build unix

package faults

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/log/admission"
	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/store/cache"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/proof"
)

// tinyCache is so little memory that nearly every write makes a checkpoint, and every read is from disk.
const tinyCache = 8 << 10

// openCached is open, with the log's state in a cache on fs.
func (s *site) openCached(cfg ctlog.Config, fs vfs.FS) (*replica, error) {
	s.t.Helper()
	keys, err := s.dir.Keys()
	check(s.t, err)
	disk, err := state.Open(cache.Config{Dir: "cache", FS: fs, Bytes: tinyCache, Logger: slog.New(slog.DiscardHandler)}, keys.Accumulator)
	check(s.t, err)
	cfg.State = disk
	r, err := s.open(cfg)
	if err != nil {
		return nil, errors.Join(err, disk.Close())
	}

	closeLog := r.Close
	r.Close = sync.OnceFunc(func() {
		closeLog()
		_ = disk.Close() // a broken one may say so again
	})
	s.t.Cleanup(r.Close)
	return r, nil
}

func (s *site) mustOpenCached(cfg ctlog.Config, fs vfs.FS) *replica {
	s.t.Helper()
	r, err := s.openCached(cfg, fs)
	check(s.t, err)
	return r
}

// fill logs n certificates, each with names of its own, and revokes some in each way.
func (s *site) fill(n int) {
	s.t.Helper()
	for i := range n {
		host := fmt.Sprintf("h%d.example.com", s.promised())
		c := s.issueFrom(s.ca.Template(host, "www."+host), nil)
		check(s.t, s.submit(s.t.Context(), c))
		if i%4 == 0 {
			check(s.t, s.revoke(s.t.Context(), c, []proof.Reason{proof.Withdrawn, proof.KeyCompromise}[i/4%2]))
		}
	}
}

func copyOf(disk *vfs.MemFS) *vfs.MemFS {
	return disk.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 100, RNG: rand.New(rand.NewPCG(0, 0))})
}

// rewrite changes each of a cache's files that has the suffix.
func rewrite(t *testing.T, fs vfs.FS, suffix string, change func([]byte) []byte) {
	t.Helper()
	names, err := fs.List("cache")
	check(t, err)
	for _, name := range names {
		if !strings.HasSuffix(name, suffix) || name == "LOCK" {
			continue
		}
		path := fs.PathJoin("cache", name)
		file, err := fs.Open(path)
		check(t, err)
		data, err := io.ReadAll(file)
		check(t, errors.Join(err, file.Close()))
		if len(data) == 0 {
			continue
		}
		file, err = fs.Create(path, vfs.WriteCategoryUnspecified)
		check(t, err)
		_, err = file.Write(change(data))
		check(t, errors.Join(err, file.Close()))
	}
}

func (s *site) awaitScrub(r *replica) {
	s.t.Helper()
	eventually(s.t, "the check behind the log", time.Minute, func() bool {
		logs := r.logs.String()
		return r.Ready() == nil && (strings.Contains(logs, "the cache are checked") || strings.Contains(logs, "signing again"))
	})
}

func TestAStartReadsOnlyTheEntriesAfterTheCheckpoint(t *testing.T) {
	s := newSite(t)
	st, files := s.openStore(vfs.NewMem()), vfs.NewMem()
	r := s.mustOpenCached(ctlog.Config{Store: st}, files)
	s.fill(8)
	r.Close()

	var away atomic.Bool
	away.Store(true)
	r = s.mustOpenCached(ctlog.Config{Store: newProxy(st, func(op string, run func() error) error {
		if op == "Entries" && away.Load() {
			return errors.New("no entry can be read")
		}
		return run()
	})}, files)
	away.Store(false)
	s.audit()
	r.Close()

	// Another replica writes on, so this one's cache is behind.
	r = s.mustOpen(ctlog.Config{Store: st})
	s.fill(4)
	r.Close()
	r = s.mustOpenCached(ctlog.Config{Store: st}, files)
	s.audit()
	if strings.Contains(r.logs.String(), "built again") {
		t.Errorf("a sound cache was thrown away:\n%s", r.logs)
	}
}

func TestDamageBehindTheCheckpointIsFound(t *testing.T) {
	s := newSite(t)
	st, files := s.openStore(vfs.NewMem()), vfs.NewMem()
	r := s.mustOpenCached(ctlog.Config{Store: st}, files)
	s.fill(4)
	r.Close()

	good := overwrite(t, st, 2, func(b []byte) []byte { return b[:len(b)/2] })
	r = s.mustOpenCached(ctlog.Config{Store: st}, files)
	eventually(t, "the halt", time.Minute, func() bool { return errors.Is(r.Ready(), ctlog.ErrHalted) })
	s.wantHalted(r, "stored entry 2 is damaged")
	r.Close()
	if _, err := s.openCached(ctlog.Config{Store: st}, files); !errors.Is(err, ctlog.ErrHalted) {
		t.Fatalf("the next start: %v", err)
	}

	overwrite(t, st, 2, func([]byte) []byte { return good })
	s.mustOpenCached(ctlog.Config{Store: st}, files)
	s.audit()
}

func TestASpoiledCacheIsRebuilt(t *testing.T) {
	s := newSite(t)
	st, files := s.openStore(vfs.NewMem()), vfs.NewCrashableMem()
	r := s.mustOpenCached(ctlog.Config{Store: st}, files)
	s.fill(16)
	r.Close()

	other := newSite(t)
	otherFiles := vfs.NewCrashableMem()
	r = other.mustOpenCached(ctlog.Config{Store: other.openStore(vfs.NewMem())}, otherFiles)
	other.fill(3)
	r.Close()

	random := rand.New(rand.NewPCG(1, 2))
	flip := func(b []byte) []byte {
		b[random.IntN(len(b))] ^= 1 << random.IntN(8)
		return b
	}
	spoiled := func(suffix string, change func([]byte) []byte) vfs.FS {
		fs := copyOf(files)
		rewrite(t, fs, suffix, change)
		return fs
	}
	caches := []vfs.FS{
		otherFiles,
		spoiled(".sst", func(b []byte) []byte { return b[:len(b)/2] }),
		spoiled("", func(b []byte) []byte { return b[:len(b)-1] }),
		spoiled("", flip),
	}
	flips := 6
	if testenv.Full() {
		flips = 60
	}
	for range flips {
		caches = append(caches, spoiled(".sst", flip))
	}

	for _, fs := range caches {
		r := s.mustOpenCached(ctlog.Config{Store: st}, fs)
		s.awaitScrub(r)
		s.fill(1)
		s.audit()
		r.Close()
	}
	check(t, s.verifyStore(st))
}

func TestACacheOfAnotherHistoryIsRebuilt(t *testing.T) {
	s := newSite(t)
	disk, files := vfs.NewCrashableMem(), vfs.NewCrashableMem()
	record := new(anchor)
	st := s.openStore(disk)
	r := s.mustOpenCached(ctlog.Config{Store: st, Anchor: record}, files)
	s.fill(2)
	restored := s.openStore(copyOf(disk))
	s.fill(2)
	r.Close()

	// The cache is ahead of the store, and must not make up for what that has lost.
	_, err := s.openCached(ctlog.Config{Store: s.openStore(vfs.NewMem()), Anchor: record}, copyOf(files))
	wantError(t, err, "the data is older than what the log has signed")

	// With no record of the last head the log forks, and then outgrows the cache of the first history.
	ahead := s.mustOpenCached(ctlog.Config{Store: restored}, copyOf(files))
	for range 8 {
		_, err := ahead.Submit(t.Context(), s.issue().chain)
		check(t, err)
	}
	ahead.Close()
	behind := s.mustOpenCached(ctlog.Config{Store: restored}, files)
	_, err = behind.Submit(t.Context(), s.issue().chain)
	check(t, err)

	for _, r := range []*replica{ahead, behind} {
		if !strings.Contains(r.logs.String(), "built again") {
			t.Errorf("the cache was kept:\n%s", r.logs)
		}
	}
	check(t, s.verifyStore(restored))
}

func TestACacheThatFailsUnderLoadIsRebuilt(t *testing.T) {
	s := newSite(t)
	var failures atomic.Int64
	files := errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileReadAt && failures.Load() > 0 && failures.Add(-1) >= 0 {
			return errorfs.ErrInjected
		}
		return nil
	}))
	st := s.openStore(vfs.NewMem())
	r := s.mustOpenCached(ctlog.Config{Store: st}, files)

	stop := s.load()
	s.awaitWrites(10, time.Minute)
	eventually(t, "three rebuilds", 2*time.Minute, func() bool {
		failures.Store(1) // it may hit a compaction, which just tries again
		s.awaitWrites(10, time.Minute)
		return strings.Count(r.logs.String(), "built again") >= 3
	})
	failures.Store(0)
	s.awaitWrites(10, time.Minute)
	stop()
	s.audit()
	check(t, s.verifyStore(st))
}

func (s *site) gateRequiringCRLs(r *replica, st store.Store) admission.Gate {
	s.t.Helper()
	roots, _, err := s.dir.Roots()
	check(s.t, err)
	gate := admission.Gate{Log: r.Log, Roots: func() *chain.Roots { return roots }}
	gate.CRLs, err = crlwatch.Open(s.t.Context(), crlwatch.Config{
		Policy: crlwatch.Policy{Require: true}, Log: r.Log, Store: st, Roots: gate.Roots,
		Logger: slog.New(slog.DiscardHandler), Metrics: prometheus.NewRegistry(),
	})
	check(s.t, err)
	s.t.Cleanup(gate.CRLs.Close)
	return gate
}

func TestNothingIsDeniedDuringARebuild(t *testing.T) {
	s := newSite(t)
	st, files := s.openStore(vfs.NewMem()), vfs.NewMem()
	var away atomic.Bool
	unreadable := &errorfs.Toggle{Injector: errorfs.ErrInjected.If(errorfs.Reads)}
	r := s.mustOpenCached(ctlog.Config{Store: newProxy(st, func(op string, run func() error) error {
		if op == "Entries" && away.Load() {
			return errors.New("no entry can be read")
		}
		return run()
	})}, errorfs.Wrap(files, unreadable))
	s.fill(8)
	id := slices.Collect(maps.Keys(s.promises))[0]
	logged, strict := s.issue(), s.gateRequiringCRLs(r, st)
	check(t, s.submit(t.Context(), logged))

	away.Store(true)
	unreadable.On()
	eventually(t, "the damage to be met", time.Minute, func() bool {
		r.Status(id)
		return r.Available() != nil
	})
	unreadable.Off()
	for _, query := range []string{"", "?name=0a", "?id=" + id.String(), "?download=chain&id=" + id.String()} {
		resp, err := http.Get(s.identity.URL() + "/" + query)
		check(t, err)
		resp.Body.Close()
		if resp.StatusCode != http.StatusServiceUnavailable {
			t.Errorf("%q: status %d", query, resp.StatusCode)
		}
	}

	// Only what is logged already needs no CRL, and the log cannot tell what that is.
	if _, err := strict.Submit(t.Context(), logged.chain.Raw(), false, func(work func() error) error { return work() }); refusal.CodeOf(err) != refusal.Unavailable {
		t.Errorf("a logged certificate, where CRLs are required: %v", err)
	}

	away.Store(false)
	eventually(t, "the rebuild", time.Minute, func() bool { return r.Available() == nil })
	s.audit()
}

func TestACacheThatCannotBeWrittenHalts(t *testing.T) {
	s := newSite(t)
	full := &errorfs.Toggle{Injector: errorfs.ErrInjected.If(errorfs.Writes)}
	st, files := s.openStore(vfs.NewMem()), vfs.NewMem()
	r := s.mustOpenCached(ctlog.Config{Store: st}, errorfs.Wrap(files, full))
	s.fill(4)

	full.On()
	eventually(t, "the halt", time.Minute, func() bool {
		return s.submit(t.Context(), s.issue()) != nil && errors.Is(r.Ready(), ctlog.ErrHalted)
	})
	s.wantHalted(r, store.ErrBroken.Error())
	r.Close()
	s.mustOpenCached(ctlog.Config{Store: st}, files)
	s.audit()
}

// Each write to the cache's disk is a moment at which the power may fail.
func TestPowerCutsDuringCheckpoints(t *testing.T) {
	s := newSite(t)
	disk := vfs.NewCrashableMem()
	var mu sync.Mutex // guards cuts
	var cuts []*vfs.MemFS
	files := errorfs.Wrap(disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind.ReadOrWrite() == errorfs.OpIsWrite {
			mu.Lock()
			defer mu.Unlock()
			cuts = append(cuts, disk.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 50, RNG: rand.New(rand.NewPCG(uint64(len(cuts)), 0))}))
		}
		return nil
	}))
	st := s.openStore(vfs.NewMem())
	r := s.mustOpenCached(ctlog.Config{Store: st}, files)
	s.fill(8)
	r.Close()

	step := 11
	if testenv.Full() {
		step = 1
	}
	for i := 0; i < len(cuts); i += step {
		r := s.mustOpenCached(ctlog.Config{Store: st}, cuts[i])
		s.checkPromises()
		r.Close()
	}
	t.Logf("%d writes", len(cuts))
}

func TestWhereTheCacheGoes(t *testing.T) {
	s := newSite(t)
	usual := filepath.Join(string(s.dir), "cache")
	p := s.start()
	s.write()
	p.stop()

	s.wantNoStart("needs a folder of its own", "--cache-dir", s.dir.DataDir())
	s.verify(0)

	// As in a folder that is read-only, or that another replica shares.
	check(t, os.RemoveAll(usual))
	check(t, os.WriteFile(usual, nil, 0o600))
	p = s.start()
	s.audit()
	p.stop()
	if !strings.Contains(p.logs.String(), "set --cache-dir") {
		t.Errorf("no warning:\n%s", &p.logs)
	}

	chosen := filepath.Join(t.TempDir(), "fast", "cache")
	s.start("--cache-dir", chosen)
	s.audit()
	if files, _ := os.ReadDir(chosen); len(files) == 0 {
		t.Error("--cache-dir is not used")
	}
}

func TestACacheDeletedUnderARunningLogIsRebuilt(t *testing.T) {
	s := newSite(t)
	files := vfs.NewMem()
	r := s.mustOpenCached(ctlog.Config{Store: s.openStore(vfs.NewMem())}, files)
	s.fill(4)

	check(t, files.RemoveAll("cache"))
	eventually(t, "a write after the rebuild", time.Minute, func() bool {
		return s.submit(t.Context(), s.issue()) == nil && strings.Contains(r.logs.String(), "built again")
	})
	s.audit()
}
