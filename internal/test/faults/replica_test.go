//go:build unix

package faults

import (
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/proof"
)

func TestStaleReadHaltsNothing(t *testing.T) {
	s := newSite(t)
	disk := s.openStore(vfs.NewMem())
	lagging := newProxy(disk, nil)
	a, b := s.mustOpen(ctlog.Config{Store: shared{lagging}}), s.mustOpen(ctlog.Config{Store: shared{newProxy(disk, nil)}})
	old, err := disk.Head(t.Context())
	check(t, err)
	s.route(a, b)
	s.write()
	check(t, a.Tick(t.Context()))

	for _, stale := range [][]byte{nil, old} {
		lagging.stale.Store(&stale)
		if err := a.Tick(t.Context()); err == nil || errors.Is(err, ctlog.ErrHalted) {
			t.Fatalf("on a stale read: %v", err)
		}
	}
	// The lagging replica must not deny what the other has shown, nor halt when it is shown that.
	s.route(b)
	s.write()
	head, err := b.Head()
	check(t, err)
	if w := get(a, api.PathConsistency+"?first=1&second=6"); w.Code != http.StatusServiceUnavailable {
		t.Errorf("a replica that is behind answered %d %s", w.Code, w.Body)
	}
	if err := a.Present(t.Context(), head); err == nil || errors.Is(err, ctlog.ErrHalted) {
		t.Fatalf("presenting a head: %v", err)
	}

	lagging.stale.Store(nil)
	check(t, a.Tick(t.Context()))
	s.route(a, b)
	s.write()
	s.audit()
	check(t, s.verifyStore(disk, head))
}

// As when a database fails over to a standby that was behind.
func TestStoreGoesBackUnderRunningReplicas(t *testing.T) {
	s := newSite(t)
	disk := vfs.NewCrashableMem()
	st := newProxy(s.openStore(disk), nil)
	r := s.mustOpen(ctlog.Config{Store: shared{st}})
	s.write()
	old := s.openStore(disk.CrashClone(vfs.CrashCloneCfg{}))
	s.write()
	unaware := s.mustOpen(ctlog.Config{Store: shared{newProxy(old, nil)}})

	st.target.Store(&old)
	eventually(t, "both to halt", time.Minute, func() bool {
		return errors.Is(r.Tick(t.Context()), ctlog.ErrHalted) && errors.Is(unaware.Tick(t.Context()), ctlog.ErrHalted)
	})
	s.wantHalted(r, "restore from backup")
	s.wantHalted(unaware, "restore from backup")
}

// Staging that many entries beside the published state would take memory without bound.
func TestAReplicaFarBehindLoadsAsAtAStart(t *testing.T) {
	testenv.NeedFull(t)
	const farBehind = 1<<15 + 1
	s := newSite(t)
	disk := s.openStore(vfs.NewMem())

	var cutOff, headWithdrawn atomic.Bool
	var returned atomic.Pointer[replica]
	lagging := s.mustOpenCached(ctlog.Config{Store: shared{newProxy(disk, func(op string, run func() error) error {
		if cutOff.Load() {
			return errors.New("cut off")
		}
		if r := returned.Load(); r != nil && op == "Entries" {
			if _, err := r.Head(); err != nil {
				headWithdrawn.Store(true)
			}
		}
		return run()
	})}}, vfs.NewMem())
	s.write()

	cutOff.Store(true)
	writer := s.mustOpen(ctlog.Config{Store: shared{newProxy(disk, nil)}})
	s.write()
	s.submitMany(writer, farBehind)
	want, err := writer.Head()
	check(t, err)
	writer.Close()

	returned.Store(lagging)
	cutOff.Store(false)
	eventually(t, "the replica to catch up", 5*time.Minute, func() bool {
		head, err := lagging.Head()
		return err == nil && state.SameRoots(head, want) && lagging.Ready() == nil
	})
	if !headWithdrawn.Load() {
		t.Error("it served its old head throughout")
	}
	s.route(lagging)
	s.write()
	s.checkPromises()
}

// submitMany logs n certificates past the HTTP API, and notes no promises.
func (s *site) submitMany(r *replica, n int64) {
	var taken atomic.Int64
	var submitters sync.WaitGroup
	for range 256 {
		submitters.Go(func() {
			for i := taken.Add(1); i <= n; i = taken.Add(1) {
				c := s.issueFrom(s.ca.Template(fmt.Sprintf("h%d.example.com", i)), nil)
				if _, err := r.Submit(s.t.Context(), c.chain); err != nil {
					s.t.Error(err)
					return
				}
			}
		})
	}
	submitters.Wait()
}

func TestRacingReplicasMakeOneHistory(t *testing.T) {
	s := newSite(t)
	disk := s.openStore(vfs.NewMem())
	var replicas []http.Handler
	for range 3 {
		replicas = append(replicas, s.mustOpen(ctlog.Config{Store: shared{newProxy(disk, nil)}}))
	}
	s.route(replicas...)
	stop := s.load()
	s.awaitWrites(60, time.Minute)
	stop()
	s.audit()
	check(t, s.verifyStore(disk))
}

func TestReplaysStayOutOfTheSequencer(t *testing.T) {
	s := newSite(t)
	var hang atomic.Bool
	hung := make(chan struct{})
	release := make(chan struct{})
	r := s.mustOpen(ctlog.Config{Store: newProxy(s.openStore(vfs.NewMem()), func(op string, run func() error) error {
		if op == "Append" && hang.CompareAndSwap(true, false) {
			close(hung)
			<-release
		}
		return run()
	})})
	current, stolen := s.issue(), s.issue()
	check(t, s.submit(t.Context(), current))
	check(t, s.revoke(t.Context(), stolen, proof.KeyCompromise))
	head, err := r.Head()
	check(t, err)

	// With the sequencer held up, whatever needed it would never return.
	var wg sync.WaitGroup
	hang.Store(true)
	wg.Go(func() { _ = s.submit(t.Context(), s.issue()) })
	defer wg.Wait()
	defer close(release)
	<-hung
	for range 5 {
		check(t, s.revoke(t.Context(), stolen, proof.KeyCompromise))
		check(t, s.revoke(t.Context(), stolen, proof.Withdrawn))
		check(t, s.submit(t.Context(), current))
		check(t, r.Present(t.Context(), head))
	}
	forged := head
	forged.Size++
	wantError(t, r.Present(t.Context(), forged), "did not sign")
	check(t, r.Ready())
}
