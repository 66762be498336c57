package cache

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// The file that marks a folder as a cache. Backup programs know it too (https://bford.info/cachedir/).
const (
	tagName = "CACHEDIR.TAG"
	tagText = "Signature: 8a477f597d28d172789f06886806bc55\n# ctstaple builds this folder again if it is deleted.\n"
)

// claim marks a folder as a cache. It refuses one that holds any other database, such as a log's
// store that was named by mistake, since a cache that makes no sense is emptied.
func claim(fs vfs.FS, dir string) error {
	if err := fs.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	names, err := fs.List(dir)
	if err != nil || slices.Contains(names, tagName) {
		return err
	}
	if len(slices.DeleteFunc(names, func(name string) bool { return name == "lost+found" })) > 0 {
		return fmt.Errorf("%s holds other files, and a cache needs a folder of its own; if it is a cache that has lost its %s, delete it", dir, tagName)
	}
	return tag(fs, dir)
}

func hasLostTag(fs vfs.FS, dir string) bool {
	_, err := fs.Stat(fs.PathJoin(dir, tagName))
	return errors.Is(err, os.ErrNotExist)
}

// tag makes a folder, if need be, and marks it as a cache.
func tag(fs vfs.FS, dir string) error {
	if err := fs.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	file, err := fs.Create(fs.PathJoin(dir, tagName), vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	_, err = io.WriteString(file, tagText)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	folder, err := fs.OpenDir(dir)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

// isDatabaseFile reports whether Pebble gives its files such a name. Its lock is not among them,
// since another process may be waiting on that.
func isDatabaseFile(name string) bool {
	for _, prefix := range []string{"MANIFEST-", "OPTIONS-", "marker."} {
		if strings.HasPrefix(name, prefix) {
			return true
		}
	}
	for _, suffix := range []string{".sst", ".blob", ".dbtmp"} {
		if strings.HasSuffix(name, suffix) {
			return true
		}
	}
	number, isJournal := strings.CutSuffix(name, ".log")
	return isJournal && number != "" && strings.Trim(number, "0123456789") == ""
}
