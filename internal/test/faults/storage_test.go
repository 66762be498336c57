//go:build unix

package faults

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"regexp"
	"runtime"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

// everyKindOfWrite takes a log through each event and a restart. A step may fail once.
func everyKindOfWrite(s *site, cfg ctlog.Config) {
	t := s.t
	ctx := t.Context()
	step := func(f func() error) {
		t.Helper()
		if err := f(); err != nil {
			if e, ok := errors.AsType[*logclient.Error](err); ok && (e.StatusCode != http.StatusServiceUnavailable || e.RetryAfter == 0) {
				t.Fatalf("a storage error became status %d: %v", e.StatusCode, err)
			}
			check(t, f())
		}
	}
	var c clock
	var r *replica
	cfg.Clock.Now = c.now
	open := func() (err error) {
		r, err = s.open(cfg)
		return err
	}

	c.set(-30 * time.Second)
	template := s.ca.Template("brief.example.com")
	template.NotAfter = time.Now().Add(-time.Second)
	brief := s.issueFrom(template, nil)
	withdrawn := s.issue()
	stolen := s.issue()
	sibling := s.issueFrom(s.ca.Template("sibling.example.com"), stolen.key)
	step(open)
	for _, c := range []cert{brief, withdrawn, withdrawn, stolen, sibling} {
		step(func() error { return s.submit(ctx, c) })
	}
	step(func() error { return s.revoke(ctx, withdrawn, proof.Withdrawn) })
	r.Close()
	step(open)
	step(func() error { return s.revoke(ctx, stolen, proof.KeyCompromise) })
	c.set(0)
	step(func() error { return r.Tick(ctx) })
	s.note(sibling, func(p *promise) {
		p.status = proof.Revoked
		p.index = 6
	})
	s.note(brief, func(p *promise) {
		p.status = proof.Expired
		p.index = 8
	})
}

func TestErrorAtEachOperation(t *testing.T) {
	for _, isShared := range []bool{false, true} {
		for _, written := range []bool{false, true} {
			t.Run(fmt.Sprintf("shared=%t,written=%t", isShared, written), func(t *testing.T) {
				t.Parallel()
				failed := make(map[string]bool)
				for n := int32(1); ; n++ {
					op := failOperation(t, n, isShared, written)
					if op == "" {
						break
					}
					failed[op] = true
				}
				for _, op := range []string{"Head", "Append", "Entries", "Keys", "Save"} {
					if !failed[op] {
						t.Errorf("no %s failed, only %v", op, slices.Sorted(maps.Keys(failed)))
					}
				}
			})
		}
	}
}

// failOperation fails the nth storage operation, and returns its name if there was one. With
// written, the operation is carried out and then reported as failed.
func failOperation(t *testing.T, n int32, isShared, written bool) (name string) {
	var left atomic.Int32
	left.Store(n)
	failed := make(chan string, 1)
	fault := func(op string, run func() error) error {
		remaining := left.Add(-1)
		if remaining != 0 {
			return run()
		}
		failed <- op
		if written {
			_ = run() // its result is what gets lost
		}
		return errors.New("injected")
	}
	s := newSite(t)
	disk := s.openStore(vfs.NewMem())
	record := &anchor{around: fault}
	cfg := ctlog.Config{Store: newProxy(disk, fault), Anchor: record}
	if isShared {
		cfg.Store = shared{newProxy(disk, fault)}
	}
	everyKindOfWrite(s, cfg)
	left.Store(-1)
	s.audit()
	heads, _ := record.Load()
	check(t, s.verifyStore(disk, heads...))
	if len(failed) > 0 {
		name = <-failed
	}
	return name
}

func TestFailedSyncAndFullDisk(t *testing.T) {
	for name, fault := range map[string]struct {
		kinds []errorfs.OpKind
		cause error
	}{
		"failed sync": {kinds: []errorfs.OpKind{errorfs.OpFileSync, errorfs.OpFileSyncData}, cause: syscall.EIO},
		"full disk":   {kinds: []errorfs.OpKind{errorfs.OpFileWrite, errorfs.OpCreate}, cause: syscall.ENOSPC},
	} {
		for _, powerCut := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s,power cut=%t", name, powerCut), func(t *testing.T) {
				s := newSite(t)
				disk := vfs.NewCrashableMem()
				record := new(anchor)
				var failing atomic.Bool
				st := s.openStore(errorfs.Wrap(disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
					if failing.Load() && slices.Contains(fault.kinds, op.Kind) {
						return fault.cause
					}
					return nil
				})))
				r := s.mustOpen(ctlog.Config{Store: st, Anchor: record})
				s.write()
				s.audit()
				failing.Store(true)
				wantError(t, s.submit(t.Context(), s.issue()), "stopped signing")
				failing.Store(false) // a sync that then succeeds says nothing of the one that failed
				s.wantHalted(r, fault.cause.Error())
				r.Close()
				check(t, st.Close())

				if powerCut {
					disk = disk.CrashClone(vfs.CrashCloneCfg{})
				}
				st = s.openStore(disk)
				s.mustOpen(ctlog.Config{Store: st, Anchor: record})
				s.write()
				s.audit()
				check(t, s.verifyStore(st))
			})
		}
	}
}

// overwrite replaces a stored entry, and returns the old one.
func overwrite(t *testing.T, st store.Store, index uint64, change func([]byte) []byte) []byte {
	t.Helper()
	for {
		head, err := st.Head(t.Context())
		check(t, err)
		old, err := st.Entries(t.Context(), index, 1)
		check(t, err)
		err = st.Append(t.Context(), store.Batch{Previous: head, Head: head, Start: index, Entries: [][]byte{change(bytes.Clone(old[0]))}})
		if !errors.Is(err, store.ErrConflict) { // with a heartbeat
			check(t, err)
			return old[0]
		}
	}
}

func TestDamagedEntry(t *testing.T) {
	s := newSite(t)
	st := s.openStore(vfs.NewMem())
	r := s.mustOpen(ctlog.Config{Store: st})
	s.write()
	r.Close()

	damages := []func([]byte) []byte{
		func(b []byte) []byte {
			b[len(b)/2] ^= 1
			return b
		},
		func(b []byte) []byte {
			b[len(b)-9] ^= 1
			return b
		}, // an issuer's hash, which the tree does not cover
		func(b []byte) []byte { return b[:len(b)/2] },
	}
	for _, fromEnd := range []int{1, 50, 100, 200, 400} { // damage from before the checksum was made
		damages = append(damages, func(b []byte) []byte {
			record, err := entry.ParseRecord(b)
			check(t, err)
			record.Leaf[len(record.Leaf)-fromEnd] ^= 1
			return record.Bytes()
		})
	}
	for index := range uint64(3) {
		for i, damage := range damages {
			r := s.mustOpen(ctlog.Config{Store: st})
			good := overwrite(t, st, index, damage)
			if w := get(r, api.PathEntries+"?start=0&end=2"); w.Code != http.StatusServiceUnavailable {
				t.Fatalf("damage %d to entry %d was served: %d", i, index, w.Code)
			}
			s.wantHalted(r, fmt.Sprintf("stored entry %d is damaged", index))
			r.Close()
			if _, err := s.open(ctlog.Config{Store: st}); !errors.Is(err, ctlog.ErrHalted) {
				t.Fatalf("a start with damage %d to entry %d: %v", i, index, err)
			}
			if err := s.verifyStore(st); !errors.Is(err, replay.ErrDamaged) {
				t.Fatalf("verifying damage %d to entry %d: %v", i, index, err)
			}
			overwrite(t, st, index, func([]byte) []byte { return good })
		}
	}
	s.mustOpen(ctlog.Config{Store: st})
	s.audit()
	check(t, s.verifyStore(st))
}

func TestDamagedEntryIsNotSignedOver(t *testing.T) {
	s := newSite(t)
	st := s.openStore(vfs.NewMem())
	r := s.mustOpen(ctlog.Config{Store: st})
	c := s.issue()
	check(t, s.submit(t.Context(), c))
	overwrite(t, st, 0, func(b []byte) []byte {
		b[100] ^= 1
		return b
	})
	// Blocking a key reads back its other certificates, in a group that has an entry staged already.
	err := s.revoke(t.Context(), s.issueFrom(s.ca.Template("other.example.com"), c.key), proof.KeyCompromise)
	wantError(t, err, "stopped signing")
	s.wantHalted(r, "stored entry 0 is damaged")
	if entries, err := st.Entries(t.Context(), 1, 1); err != nil || len(entries) > 0 {
		t.Errorf("an entry was written after the damage was found: %v", err)
	}
}

func TestDamageFoundInTheMiddleOfABlob(t *testing.T) {
	s := newSite(t)
	st := s.openStore(vfs.NewMem())
	r := s.mustOpen(ctlog.Config{Store: st})
	content := make([]byte, store.BlobChunk+10)
	digest := sha256.Sum256(content)
	check(t, store.PutBlob(t.Context(), st, digest, bytes.NewReader(content)))
	check(t, st.Put(t.Context(), fmt.Sprintf("blob/%x/1", digest), []byte("other data")))

	body, err := (&api.Client{URL: s.identity.URL()}).Blob(t.Context(), digest)
	check(t, err)
	defer body.Close()
	if _, err := io.Copy(io.Discard, body); err == nil {
		t.Error("a damaged blob was passed off as whole")
	}
	s.wantHalted(r, "does not match its hash")
}

// The entries fit in one block of the journal, where Pebble takes damage for a write that a crash
// cut short. So it is for the record of the last head to notice.
func TestDamagedFilesNeverMakeAShorterLog(t *testing.T) {
	s := newSite(t)
	disk := vfs.NewCrashableMem()
	record := new(anchor)
	for range 2 {
		st := s.openStore(disk)
		r := s.mustOpen(ctlog.Config{Store: st, Anchor: record})
		s.write()
		r.Close()
		check(t, st.Close())
	}
	names, err := disk.List("data")
	check(t, err)
	refused := 0
	for _, name := range names {
		info, err := disk.Stat("data/" + name)
		check(t, err)
		for part := int64(0); part < 8 && info.Size() > 0; part++ {
			copied := disk.CrashClone(vfs.CrashCloneCfg{})
			f, err := copied.OpenReadWrite("data/"+name, vfs.WriteCategoryUnspecified)
			check(t, err)
			_, err = f.WriteAt([]byte{0x55, 0xaa}, (info.Size()-2)*part/7)
			check(t, errors.Join(err, f.Close()))
			if size, err := s.sizeAfterStart(copied, record); err != nil {
				refused++
			} else if size != 6 {
				t.Errorf("with damage to part %d of %s, the log started with %d entries of 6", part, name, size)
			}
		}
	}
	if refused < 16 {
		t.Errorf("only %d starts were refused; the files are %v", refused, names)
	}
	// Pebble would retry a compaction of a damaged file for ever.
	busy := regexp.MustCompile(`\[runn(ing|able)\]:\n(.+\n)*.*cockroachdb/pebble`)
	eventually(t, "the broken stores to fall idle", 30*time.Second, func() bool {
		for range 20 {
			if stacks := make([]byte, 1<<20); busy.Match(stacks[:runtime.Stack(stacks, true)]) {
				return false
			}
		}
		return true
	})
}

func TestCancelledRequestsHaltNothing(t *testing.T) {
	s := newSite(t)
	r := s.mustOpen(ctlog.Config{Store: shared{newProxy(s.openStore(vfs.NewMem()), nil)}})
	c := s.issue()
	check(t, s.submit(t.Context(), c))
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for range 20 {
		if _, err := r.Entries(ctx, 0, 1); !errors.Is(err, context.Canceled) {
			t.Fatal(err)
		}
		_, _ = r.Submit(ctx, c.chain) // either result will do
		_, _ = r.Submit(ctx, s.issue().chain)
		r.Refresh(ctx)
	}
	s.write()
	check(t, r.Ready())
	s.audit()
}
