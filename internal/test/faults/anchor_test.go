//go:build unix

package faults

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/logdir"
)

func TestMissingLastHeadIsNeverSilent(t *testing.T) {
	s := newSite(t)
	s.start().kill()
	if _, err := os.Stat(s.dir.AnchorFile()); err != nil {
		t.Errorf("a crash in the first write would leave no record: %v", err)
	}
	s.backups(1)

	unmounted := filepath.Join(t.TempDir(), "last-head")
	for range 2 { // a refusal must not make the file
		s.wantNoStart("--new-last-head", "--last-head", unmounted)
	}
	s.start("--last-head", unmounted, "--new-last-head").stop()
	p := s.start("--last-head", unmounted)
	p.stop()
	if strings.Contains(p.logs.String(), "WARN") {
		t.Errorf("with the record in place: %s", &p.logs)
	}

	s.asFirstRelease()
	check(t, os.Remove(unmounted))
	if p := s.start("--last-head", unmounted); !strings.Contains(p.logs.String(), "LAST HEAD IS MISSING") {
		t.Errorf("a log from the first release said only %s", &p.logs)
	}
	s.audit()
}

func TestAnUnusableTempFolderIsNamedAtTheStart(t *testing.T) {
	s := newSite(t)
	t.Setenv("TMPDIR", filepath.Join(t.TempDir(), "missing"))
	wantOutput(t, s.start().logs.String(), "set TMPDIR")
}

func TestLastHeadMustBeWritableAtTheStart(t *testing.T) {
	newSite(t).wantNoStart("recording the last head", "--last-head", filepath.Join(t.TempDir(), "no such folder", "last-head"))
}

func TestLastHeadLeftAmongTheKeysHidesNoRestore(t *testing.T) {
	s := newSite(t)
	s.backups(1)
	data := logdir.Dir(t.TempDir())
	check(t, os.CopyFS(data.DataDir(), os.DirFS(s.dir.DataDir())))
	p := s.start("--data-dir", string(data))
	s.write()
	backup := s.backUpByCommand("--data-dir", string(data))
	s.write()
	p.stop()
	for _, warning := range []string{"first start with --data-dir", "a second store"} {
		if !strings.Contains(p.logs.String(), warning) {
			t.Errorf("no %q in %s", warning, &p.logs)
		}
	}

	s.wantNoStart("--new-last-head", "--data-dir", backup)
}

func TestOldLogDoesNotStartEmptyInSilence(t *testing.T) {
	for age, warns := range map[time.Duration]bool{0: false, 24 * time.Hour: true} {
		s := newSite(t)
		check(t, os.Chtimes(s.dir.LogFile(), time.Time{}, time.Now().Add(-age)))
		p := s.start()
		p.stop()
		if strings.Contains(p.logs.String(), "starts empty") != warns {
			t.Errorf("a log made %v ago said %s", age, &p.logs)
		}
	}
}
