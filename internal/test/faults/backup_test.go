//go:build unix

package faults

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/test/pgtest"
)

// backUpByCommand returns the folder of a new backup, once that has been verified by itself.
func (s *site) backUpByCommand(args ...string) string {
	s.t.Helper()
	folder := filepath.Join(s.t.TempDir(), "backup")
	s.command(0, append([]string{"log", "backup", "--dir", string(s.dir), "--out", folder}, args...)...)
	s.command(0, "log", "verify", "--dir", folder)
	return folder
}

// fingerprint changes if a file below folder is written, even with the same bytes.
func fingerprint(t *testing.T, folder string) (all string) {
	check(t, filepath.Walk(folder, func(path string, info fs.FileInfo, err error) error {
		if err != nil || info.IsDir() {
			return err
		}
		content, err := os.ReadFile(path)
		all += fmt.Sprintf("%s %v %x\n", strings.TrimPrefix(path, folder), info.ModTime(), sha256.Sum256(content))
		return err
	}))
	return all
}

func TestBackupUnderLoad(t *testing.T) {
	s := newSite(t)
	p := s.start()
	stop := s.load()
	var backup string
	for range 3 {
		s.awaitWrites(30, time.Minute)
		backup = s.backUpByCommand()
	}
	s.awaitWrites(30, time.Minute)
	stop()
	s.audit()
	p.stop()
	if files := fingerprint(t, backup); strings.Contains(files, ".key") || strings.Contains(files, "last-head") {
		t.Errorf("the backup has\n%s", files)
	}
	if files := fingerprint(t, s.dir.DataDir()); strings.Contains(files, "snapshot") {
		t.Errorf("the log has kept\n%s", files)
	}
	if out := s.command(2, "log", "backup", "--dir", string(s.dir), "--out", backup); !strings.Contains(out, "never overwritten") {
		t.Error(out)
	}

	ofStopped := s.backUpByCommand()
	s.restore(backup)
	s.wantNoStart("restore from backup")
	s.recoverFrom(0, ofStopped)
	s.start()
	s.write()
	s.audit()
}

func TestBackupOfOldDataDoesNotVerify(t *testing.T) {
	s := newSite(t)
	old := s.backups(1)[0]
	p := s.start()
	s.write()
	p.stop()
	whole := s.backUpByCommand()
	s.restore(old)

	short := t.TempDir()
	s.command(1, "log", "backup", "--dir", string(s.dir), "--out", short)
	s.command(1, "log", "verify", "--dir", short)
	s.command(0, "log", "recover", "--dir", short, "--from", whole)
	s.command(0, "log", "verify", "--dir", short)

	if out := s.command(2, "log", "backup", "--dir", string(s.dir), "--out", string(newSite(t).dir)); !strings.Contains(out, "another log's") {
		t.Error(out)
	}
}

func backUpDatabase(s *site, _ *pgtest.Cluster, url string) {
	p := s.start("--store", url)
	stop := s.load()
	s.awaitWrites(30, time.Minute)
	backup := s.backUpByCommand("--store", url)
	stop()
	p.stop()

	s.restore(backup)
	s.recoverFrom(0, url)
	s.start()
	s.audit()
}

// onFullDisk runs a command for which no file can grow.
func onFullDisk(t *testing.T, args ...string) (string, error) {
	self, err := os.Executable()
	check(t, err)
	cmd := exec.Command("sh", append([]string{"-c", `ulimit -f 0; exec "$@"`, "sh", self}, args...)...)
	cmd.Env = append(os.Environ(), asCommand+"=1")
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func TestCheckingChangesNothing(t *testing.T) {
	s := newSite(t)
	p := s.start()
	s.write()
	if out := s.verify(2); !strings.Contains(out, "another process") {
		t.Error(out)
	}
	p.kill() // so that the journal has to be replayed
	before := fingerprint(t, s.dir.DataDir())

	if out, err := onFullDisk(t, "log", "verify", "--dir", string(s.dir)); err != nil {
		t.Errorf("%v: %s", err, out)
	}
	target := t.TempDir()
	out, err := onFullDisk(t, "log", "backup", "--dir", string(s.dir), "--out", target)
	if err == nil || !strings.Contains(out, "writing the backup") || strings.Contains(out, "broken") || fingerprint(t, target) != "" {
		t.Errorf("%v: %s", err, out)
	}
	s.recoverFrom(0, string(s.dir), "--data-dir", t.TempDir())
	s.recoverFrom(2, string(s.dir))
	s.backUpByCommand()
	if after := fingerprint(t, s.dir.DataDir()); after != before {
		t.Errorf("the store was\n%s\nand is\n%s", before, after)
	}
}

func TestDataApartFromTheKeys(t *testing.T) {
	s := newSite(t)
	data := filepath.Join(t.TempDir(), "state")
	before := fingerprint(t, string(s.dir))
	p := s.start("--data-dir", data)
	s.write()
	backup := s.backUpByCommand("--data-dir", data)
	s.write()
	s.audit()
	p.stop()
	s.verify(0, "--data-dir", data)
	if after := fingerprint(t, string(s.dir)); after != before {
		t.Errorf("the keys' folder was\n%s\nand is\n%s", before, after)
	}

	store := logdir.Dir(data).DataDir()
	check(t, os.RemoveAll(store))
	check(t, os.Rename(logdir.Dir(backup).DataDir(), store))
	s.wantNoStart("the data is older", "--data-dir", data)
}

func TestNewDataFolderDoesNotHideTheOld(t *testing.T) {
	s := newSite(t)
	s.backups(1)
	s.wantNoStart("move them there", "--data-dir", t.TempDir())

	data := t.TempDir()
	check(t, os.Rename(s.dir.DataDir(), logdir.Dir(data).DataDir()))
	s.wantNoStart("the data is older", "--data-dir", t.TempDir())
	for _, folder := range []string{logdir.Dir(data).DataDir(), data} {
		p := s.start("--data-dir", folder)
		s.write()
		s.audit()
		p.stop()
	}
}
