package monitor_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/store/cache"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/proof"
)

// tinyCache has a monitor save its cache after each page, and read all of it from disk.
func tinyCache(c *monitor.Config) { c.CacheBytes = 1 }

func (o *owner) cacheDir() string { return filepath.Join(o.cfg.Dir, "cache", o.cfg.Log.ID().String()) }

// A cachedScene is a monitor whose cache knows of a blocked key and of a current certificate.
type cachedScene struct {
	*owner
	r                *rogue
	blocked, current *crltest.Cert
	logs             bytes.Buffer
}

func newCachedScene(t *testing.T) *cachedScene {
	s := &cachedScene{r: newRogue(t)}
	s.blocked = s.r.issue("blocked.test")
	s.r.revoke(s.blocked)
	s.r.do(deed{cert: s.blocked, event: entry.KeyBlocked, authority: request(s.blocked, s.blocked, proof.KeyCompromise)})
	s.current = s.r.issue("example.com")
	s.owner = newOwner(t, s.r.log, s.r.world, tinyCache, watching("example.com"), func(c *monitor.Config) {
		c.Logger = slog.New(slog.NewTextHandler(&s.logs, &slog.HandlerOptions{Level: slog.LevelWarn}))
	})
	s.poll(alert.NewCertificate)
	return s
}

// whileStopped stops the monitor, and starts it again after meanwhile.
func (o *owner) whileStopped(meanwhile func()) {
	o.t.Helper()
	check(o.t, o.Close())
	o.Monitor = nil
	meanwhile()
	o.restart()
}

// goOn checks that the monitor blames no honest entry, and misses no fault, of those that only its
// cache can tell apart. It reports whether the monitor has built that cache again.
func (s *cachedScene) goOn() (rebuilt bool) {
	s.t.Helper()
	s.r.revoke(s.current)
	s.poll(alert.Revocation)
	s.r.issue("x.test", crltest.KeyOf(s.blocked))
	s.convict(evidence.BlockedKey, "admits")
	return strings.Contains(s.logs.String(), "building the cache")
}

func replaceDir(t testing.TB, dir, with string) {
	check(t, os.RemoveAll(dir))
	check(t, os.CopyFS(dir, os.DirFS(with)))
}

// editFiles changes in place the cache's files that match a pattern.
func (o *owner) editFiles(pattern string, edit func(data []byte)) {
	paths := must(filepath.Glob(filepath.Join(o.cacheDir(), pattern)))
	if len(paths) == 0 {
		o.t.Fatalf("the cache has no %s", pattern)
	}
	for _, path := range paths {
		f := must(os.OpenFile(path, os.O_RDWR, 0))
		data := must(os.ReadFile(path))
		edit(data)
		must(f.WriteAt(data, 0))
		check(o.t, f.Close())
	}
}

// editCache changes the cache so that its checksums still hold.
func (o *owner) editCache(edit func(*cache.DB)) {
	db := must(cache.Open(cache.Config{Dir: o.cacheDir()}))
	edit(db)
	check(o.t, errors.Join(db.Checkpoint(), db.Close()))
}

func TestSoundCacheIsTakenUp(t *testing.T) {
	t.Parallel()
	for name, meanwhile := range map[string]func(*cachedScene){
		"as it was left": func(s *cachedScene) { s.restart() },
		"behind the state": func(s *cachedScene) {
			old := t.TempDir()
			s.whileStopped(func() { replaceDir(t, old, s.cacheDir()) })
			s.r.issue("later.test")
			s.poll()
			s.whileStopped(func() { replaceDir(t, s.cacheDir(), old) })
		},
	} {
		s := newCachedScene(t)
		meanwhile(s)
		if s.goOn() {
			t.Errorf("%s: %s", name, &s.logs)
		}
	}
}

func TestCacheInDoubtIsBuiltAgain(t *testing.T) {
	cacheOf := func(t *testing.T, log *proof.Log, world *crltest.World) string {
		other := newOwner(t, log, world)
		other.poll()
		copied := t.TempDir()
		other.whileStopped(func() { replaceDir(t, copied, other.cacheDir()) })
		return copied
	}
	for name, spoil := range map[string]func(*testing.T, *cachedScene){
		"missing": func(t *testing.T, s *cachedScene) {
			s.whileStopped(func() { check(t, os.RemoveAll(s.cacheDir())) })
		},
		"torn": func(_ *testing.T, s *cachedScene) {
			s.whileStopped(func() { s.editFiles("*.sst", func(data []byte) { clear(data[len(data)/2:]) }) })
		},
		"ahead of a restored state": func(t *testing.T, s *cachedScene) {
			folder, backup := filepath.Join(s.cfg.Dir, s.r.log.ID().String()), t.TempDir()
			s.whileStopped(func() { replaceDir(t, backup, folder) })
			s.r.issue("later.test")
			s.poll()
			s.whileStopped(func() { replaceDir(t, folder, backup) })
		},
		"of another log": func(t *testing.T, s *cachedScene) {
			h := newHonest(t)
			h.issue("a.test")
			s.whileStopped(func() { replaceDir(t, s.cacheDir(), cacheOf(t, h.Identity, h.world)) })
		},
		"of another history": func(t *testing.T, s *cachedScene) {
			twin := s.r.twin(t)
			for range 4 {
				twin.issue("twin.test")
			}
			s.whileStopped(func() { replaceDir(t, s.cacheDir(), cacheOf(t, twin.log, twin.world)) })
		},
		"with a wrong status": func(_ *testing.T, s *cachedScene) {
			id := s.current.ID()
			row := binary.BigEndian.AppendUint64([]byte{byte(proof.Expired)}, 3)
			s.whileStopped(func() { s.editCache(func(db *cache.DB) { db.Set(slices.Concat([]byte("c"), id[:]), row) }) })
		},
		"with a certificate that is long overdue": func(_ *testing.T, s *cachedScene) {
			s.whileStopped(func() { s.editCache(func(db *cache.DB) { db.Set(append([]byte("x"), make([]byte, 16)...), nil) }) })
		},
		"with a wrong page of the search tree": func(_ *testing.T, s *cachedScene) {
			s.whileStopped(func() {
				s.editCache(func(db *cache.DB) {
					for key, page := range db.ScanPrefix([]byte("p")) {
						page[len(page)-1] ^= 1
						db.Set(key, page)
					}
				})
			})
		},
		"with a wrong hash of a leaf": func(_ *testing.T, s *cachedScene) {
			s.whileStopped(func() {
				s.editCache(func(db *cache.DB) {
					for key, hashes := range db.ScanPrefix([]byte("h")) {
						hashes[3*32] ^= 1 // of the entry that blocks the key, which the evidence needs
						db.Set(key, hashes)
					}
				})
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newCachedScene(t)
			spoil(t, s)
			if !s.goOn() {
				t.Error("the cache was not built again")
			}
		})
	}
}

func TestLostRowHidesNoRevival(t *testing.T) {
	t.Parallel()
	s := newCachedScene(t)
	s.r.revoke(s.current)
	s.poll(alert.Revocation)
	id := s.current.ID()
	s.whileStopped(func() { s.editCache(func(db *cache.DB) { db.Delete(slices.Concat([]byte("c"), id[:])) }) })

	s.r.do(deed{cert: s.current, event: entry.Issued})
	s.convict(evidence.BadEntry, "cannot happen")
}

func TestLostRowIsNotHeldAgainstAnHonestStaple(t *testing.T) {
	t.Parallel()
	s := newCachedScene(t)
	staple := s.r.staple(s.current)
	s.r.revoke(s.current)
	s.poll(alert.Revocation)
	id := s.current.ID()
	s.whileStopped(func() { s.editCache(func(db *cache.DB) { db.Delete(slices.Concat([]byte("c"), id[:])) }) })

	s.tell(staples(staple))
	s.poll()
	s.r.world.Advance(time.Hour)
	s.r.sign()
	s.poll()
}

func TestFlippedBitInTheCache(t *testing.T) {
	t.Parallel()
	rebuilds := 0
	for seed, pattern := range []string{"*.sst", "*.sst", "*.sst", "MANIFEST-*", "MANIFEST-*", "OPTIONS-*"} {
		random := rand.New(rand.NewPCG(uint64(seed), 0))
		s := newCachedScene(t)
		s.whileStopped(func() {
			s.editFiles(pattern, func(data []byte) { data[random.IntN(len(data))] ^= 1 << random.IntN(8) })
		})
		if s.goOn() {
			rebuilds++
		}
	}
	if rebuilds == 0 {
		t.Error("no flip was noticed")
	}
}

// Each part of a poll in turn is the first to meet the damage.
func TestCacheDamagedWhileRunning(t *testing.T) {
	for name, poll := range map[string]func(*cachedScene){
		"the replay": func(s *cachedScene) {
			s.r.issue("later.test")
			s.poll()
		},
		"the expiries": func(s *cachedScene) {
			s.r.world.Advance(100 * 24 * time.Hour)
			s.r.sign()
			s.poll(alert.Unproven)
		},
		"gossip": func(s *cachedScene) {
			s.tell(staples(s.r.staple(s.blocked)))
			s.convict(evidence.ForgedCurrency, s.blocked.ID().String())
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newCachedScene(t)
			s.restart()
			s.editFiles("*.sst", func(data []byte) {
				for i := 0; i < len(data); i += 16 {
					data[i] ^= 1
				}
			})
			poll(s)
			if !s.goOn() {
				t.Error("the cache was not built again")
			}
		})
	}
}

func TestCacheThatCannotBeMade(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, "cache"), nil, 0o600))
	_, err := monitor.Open(t.Context(), monitor.Config{Log: newRogue(t).log, Dir: dir})
	if err == nil || !strings.Contains(err.Error(), "opening the cache") {
		t.Errorf("got %v", err)
	}
}
