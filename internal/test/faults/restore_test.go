//go:build unix

package faults

import (
	"errors"
	"log/slog"
	"os"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/store/embedded"
	"github.com/ctstaple/ctstaple/internal/store/transfer"
	"github.com/ctstaple/ctstaple/logclient"
)

// backUp copies the data of a stopped log to a new folder.
func (s *site) backUp() string {
	s.t.Helper()
	backup := logdir.Dir(s.t.TempDir())
	check(s.t, os.CopyFS(backup.DataDir(), os.DirFS(s.dir.DataDir())))
	return string(backup)
}

func (s *site) restore(backup string) {
	s.t.Helper()
	check(s.t, os.RemoveAll(s.dir.DataDir()))
	check(s.t, os.CopyFS(s.dir.DataDir(), os.DirFS(logdir.Dir(backup).DataDir())))
}

// backups returns n backups, with three more entries in each.
func (s *site) backups(n int) (folders []string) {
	s.t.Helper()
	for range n {
		p := s.start()
		s.write()
		s.audit()
		p.stop()
		folders = append(folders, s.backUp())
	}
	return folders
}

func (s *site) recoverFrom(status int, from string, args ...string) string {
	s.t.Helper()
	return s.command(status, append([]string{"log", "recover", "--dir", string(s.dir), "--from", from}, args...)...)
}

func TestRestoreAndRecover(t *testing.T) {
	s := newSite(t)
	backups := s.backups(3)

	// A backup with every entry is as good as the data.
	s.restore(backups[2])
	s.verify(0)
	s.start().stop()

	check(t, os.RemoveAll(s.dir.DataDir()))
	s.wantNoStart("restore from backup")
	s.restore(backups[0])
	s.wantNoStart("restore from backup")
	s.verify(1)
	check(t, os.Remove(s.dir.AnchorFile())) // the tempting fix
	s.wantNoStart("the data is older", "--new-last-head")
	s.verify(1)

	s.recoverFrom(2, t.TempDir())
	s.recoverFrom(2, newSite(t).backups(1)[0])
	if out := s.recoverFrom(1, backups[1]); !strings.Contains(out, "copied 3 entries") {
		t.Error(out)
	}
	s.wantNoStart("restore from backup")

	// The disk that failed has the last entries, and the backup has the one that it spoiled.
	failed, err := embedded.Open(vfs.Default, logdir.Dir(backups[2]).DataDir(), slog.New(slog.DiscardHandler))
	check(t, err)
	overwrite(t, failed, 1, func([]byte) []byte { return []byte("damage") })
	check(t, failed.Close())
	s.recoverFrom(0, backups[2])
	s.verify(0)
	s.start("--new-last-head")
	s.write()
	s.audit()
}

// The record of the last head was restored too, so only those who saw a later head can tell.
func TestClientStopsARestoredLog(t *testing.T) {
	s := newSite(t)
	backups := s.backups(2)
	s.restore(backups[0])
	check(t, os.Remove(s.dir.AnchorFile()))
	p := s.start("--new-last-head")
	_, err := s.client.Head(t.Context())
	wantError(t, err, "3 entries, not 6")
	wantError(t, s.submit(t.Context(), s.issue()), "stopped signing")
	if p.ready() {
		t.Error("the log calls itself ready")
	}
	p.stop()
	s.wantNoStart("restore from backup")
	s.verify(1)

	s.recoverFrom(0, backups[1])
	s.verify(0)
	s.start()
	s.write()
	s.audit()
}

func TestOperatorSuppliesTheLastHead(t *testing.T) {
	s := newSite(t)
	backup := s.backups(1)[0]
	p := s.start()
	s.write()
	saved, err := (&api.Client{URL: s.identity.URL()}).Head(t.Context())
	check(t, err)
	p.stop()
	failed := s.backUp()

	s.restore(backup)
	check(t, os.WriteFile(s.dir.AnchorFile(), saved.Head, 0o644))
	s.wantNoStart("restore from backup")
	s.recoverFrom(0, failed)
	p = s.start()
	s.write()
	s.audit()
	p.stop()
	s.verify(0)
}

func TestRecoverRefusesAFork(t *testing.T) {
	s := newSite(t)
	backups := s.backups(3)
	s.restore(backups[0])
	check(t, os.Remove(s.dir.AnchorFile()))
	p := s.start("--new-last-head")
	_, err := logclient.New(s.identity, logclient.Config{}).Submit(t.Context(), s.issue().chain)
	check(t, err)
	p.stop()
	if out := s.recoverFrom(2, backups[2]); !strings.Contains(out, "forked") {
		t.Error(out)
	}
	s.verify(0) // nothing was written
}

func TestMoveCutShortAtEachOperation(t *testing.T) {
	s := newSite(t)
	disk := vfs.NewCrashableMem()
	r := s.mustOpen(ctlog.Config{Store: s.openStore(disk)})
	s.write()
	r.Close()
	isLog := func(st store.Store) bool {
		b, err := st.Head(t.Context())
		check(t, err)
		mark, head := store.SplitMark(b)
		return mark == "" && head != nil
	}
	for n, fired := 1, true; fired; n++ {
		from, to := s.openStore(disk.CrashClone(vfs.CrashCloneCfg{})), s.openStore(vfs.NewMem())
		left := n
		fault := func(_ string, run func() error) error {
			err := run()
			left--
			if left == 0 {
				return errors.New("injected")
			}
			return err
		}
		_, err := transfer.Job{Identity: s.identity, From: newProxy(from, fault), To: newProxy(to, fault)}.Move(t.Context())
		fired = left <= 0
		if fired != (err != nil) || isLog(from) && isLog(to) {
			t.Fatalf("operation %d: the error is %v, and a log would run on both stores: %t", n, err, isLog(from) && isLog(to))
		}
		_, err = transfer.Job{Identity: s.identity, From: from, To: to}.Move(t.Context())
		check(t, err)
		check(t, s.verifyStore(to))

		_, err = s.open(ctlog.Config{Store: from})
		wantError(t, err, "has moved")
		_, err = transfer.Job{Identity: s.identity, From: from, To: s.openStore(vfs.NewMem())}.Move(t.Context())
		wantError(t, err, "already moved")
		if !fired {
			s.mustOpen(ctlog.Config{Store: to})
			s.audit()
		}
	}
}
