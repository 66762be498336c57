package main

import (
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/proof"
)

// A scratch is the temporary folder of a run, which is removed at the end.
type scratch string

func (s scratch) newDir(prefix string) string { return must(os.MkdirTemp(string(s), prefix)) }

// A logFolder is a log that can be opened in this process or served by the real binary.
type logFolder struct {
	dir      logdir.Dir
	addr     string
	identity *proof.Log
}

func folderAt(path string) logFolder {
	dir := logdir.Dir(path)
	identity := must(dir.Identity())
	return logFolder{dir: dir, addr: strings.TrimPrefix(identity.URL(), "http://"), identity: identity}
}

func (f logFolder) cacheDir() string { return filepath.Join(string(f.dir), "cache") }

func (f logFolder) remove() { check(os.RemoveAll(string(f.dir))) }

// eachFile opens the files below dir, if there is such a folder.
func eachFile(dir string, f func(*os.File)) {
	check(filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if os.IsNotExist(err) {
			return nil
		}
		if err != nil || !d.Type().IsRegular() {
			return err
		}
		file := must(os.Open(path))
		defer file.Close()
		f(file)
		return nil
	}))
}

func diskBytes(dir string) (total int64) {
	eachFile(dir, func(f *os.File) { total += must(f.Stat()).Size() })
	return total
}

// warm brings a folder into the page cache.
func warm(dir string) {
	eachFile(dir, func(f *os.File) { must(io.Copy(io.Discard, f)) })
}

// chill takes a folder out of the page cache.
func chill(dir string) {
	eachFile(dir, func(f *os.File) {
		check(f.Sync()) // a dirty page would stay
		check(evict(f))
	})
}

// copyFolder links the store's tables, which never change, and copies the other files.
func copyFolder(to, from string) {
	check(filepath.WalkDir(from, func(path string, d fs.DirEntry, err error) error {
		target := filepath.Join(to, must(filepath.Rel(from, path)))
		switch {
		case err != nil:
			return err
		case d.IsDir():
			return os.MkdirAll(target, 0o700)
		case !d.Type().IsRegular():
			return nil
		case strings.HasSuffix(path, ".sst") && os.Link(path, target) == nil:
			return nil
		}
		copyFile(target, path)
		return nil
	}))
}

func copyFile(to, from string) {
	source := must(os.Open(from))
	defer source.Close()
	target := must(os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600))
	must(io.Copy(target, source))
	check(target.Sync())
	check(target.Close())
}
