package embedded

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/ctstaple/ctstaple/internal/store"
)

func open(fs vfs.FS) (*Store, error) { return Open(fs, "data", slog.New(slog.DiscardHandler)) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func record(i int) []byte {
	b := make([]byte, 40<<10)
	_, _ = rand.NewChaCha8([32]byte{byte(i)}).Read(b) // it cannot fail
	return b
}

// fill appends records from..to, enough to start a second journal, and returns how many the store
// then has. The head counts them.
func fill(t *testing.T, s *Store, from, to int) (int, error) {
	for i := from; i < to; i++ {
		b := store.Batch{Head: []byte(strconv.Itoa(i + 1)), Start: uint64(i), Entries: [][]byte{record(i)}}
		if i > 0 {
			b.Previous = []byte(strconv.Itoa(i))
		}
		if err := s.Append(t.Context(), b); err != nil {
			return i, err
		}
	}
	return to, nil
}

// count returns the size that the head gives, having checked every entry under it.
func count(t *testing.T, s *Store) (int, error) {
	t.Helper()
	head, err := s.Head(t.Context())
	if err != nil {
		return 0, err
	}
	size, _ := strconv.Atoi(string(head))
	entries, err := s.Entries(t.Context(), 0, size+1)
	if err != nil {
		return 0, err
	} else if len(entries) != size {
		t.Fatalf("the head counts %d entries, and there are %d", size, len(entries))
	}
	for i, e := range entries {
		if !bytes.Equal(e, record(i)) {
			t.Fatalf("entry %d has changed", i)
		}
	}
	return size, nil
}

// life opens the store twice, since the second time turns journals into tables.
func life(t *testing.T, fs vfs.FS) (acknowledged int, err error) {
	for _, size := range []int{8, 10} {
		s, err := open(fs)
		if err != nil {
			return acknowledged, err
		}
		acknowledged, err = fill(t, s, acknowledged, size)
		if err != nil {
			if _, again := s.Head(t.Context()); !errors.Is(again, store.ErrBroken) {
				t.Errorf("after %v the store still answers: %v", err, again)
			}
		}
		if err := errors.Join(err, s.Close()); err != nil {
			return acknowledged, err
		}
	}
	return acknowledged, nil
}

func TestFaultAtEachWrite(t *testing.T) {
	for _, cause := range []syscall.Errno{syscall.EIO, syscall.ENOSPC} {
		broken := 0
		for n := int32(1); ; n++ {
			var seen atomic.Int32
			disk := vfs.NewCrashableMem()
			acknowledged, err := life(t, errorfs.Wrap(disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
				if op.Kind.ReadOrWrite() != errorfs.OpIsWrite || op.Kind == errorfs.OpLock || op.Kind == errorfs.OpFileClose {
					return nil
				}
				i := seen.Add(1)
				if i == n || i > n && cause == syscall.ENOSPC { // a full disk stays full
					return cause
				}
				return nil
			})))
			if seen.Load() < n {
				check(t, err)
				break
			}
			if errors.Is(err, store.ErrBroken) {
				broken++
			}
			if err != nil && !errors.Is(err, cause) {
				t.Errorf("write %d: the error hides its cause: %v", n, err)
			}
			// Once after a power cut, and once with the same process and page cache.
			for _, fs := range []vfs.FS{disk.CrashClone(vfs.CrashCloneCfg{}), disk} {
				s, err := open(fs)
				check(t, err)
				if size, err := count(t, s); err != nil || size < acknowledged {
					t.Fatalf("%v at write %d: %d of %d acknowledged entries are left: %v", cause, n, size, acknowledged, err)
				}
				check(t, s.Close())
			}
		}
		if broken < 20 {
			t.Errorf("%v broke the store only %d times", cause, broken)
		}
	}
}

func TestRunningOutOfDescriptorsIsWaitedOut(t *testing.T) {
	var creates atomic.Int32
	_, err := life(t, errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind != errorfs.OpCreate {
			return nil
		}
		n := creates.Add(1)
		if n%4 == 0 {
			return syscall.EMFILE
		}
		return nil
	})))
	check(t, err)
}

// Damage at the very end of a journal can only be told from the record of the last head; package
// faults tests that.
func TestDamageIsReported(t *testing.T) {
	disk := vfs.NewCrashableMem()
	for _, span := range [][2]int{{0, 4}, {4, 9}} {
		s, err := open(disk)
		check(t, err)
		_, err = fill(t, s, span[0], span[1])
		check(t, errors.Join(err, s.Close()))
	}
	names, err := disk.List("data")
	check(t, err)
	tried := make(map[string]bool)
	for _, name := range names {
		info, err := disk.Stat("data/" + name)
		check(t, err)
		if _, kind, _ := strings.Cut(name, "."); (kind == "sst" || kind == "log") && info.Size() > 100<<10 {
			tried[kind] = true
			copied := disk.CrashClone(vfs.CrashCloneCfg{})
			f, err := copied.OpenReadWrite("data/"+name, vfs.WriteCategoryUnspecified)
			check(t, err)
			_, err = f.WriteAt([]byte("damage"), 50<<10)
			check(t, errors.Join(err, f.Close()))
			s, err := open(copied)
			if err == nil {
				_, err = count(t, s)
				check(t, s.Close())
			}
			if !errors.Is(err, store.ErrBroken) {
				t.Errorf("damage to %s: %v", name, err)
			}
		}
	}
	if len(tried) != 2 {
		t.Errorf("damaged only %v of %v", tried, names)
	}
}

func TestNewerFormatIsRefused(t *testing.T) {
	disk := vfs.NewMem()
	s, err := open(disk)
	check(t, err)
	check(t, s.db.Set([]byte(keyVersion), fmt.Append(nil, store.LogFormat().Version()+1), pebble.Sync))
	check(t, s.Close())
	if _, err := open(disk); err == nil || !strings.Contains(err.Error(), "upgrade ctstaple") {
		t.Errorf("Open: %v", err)
	}
}
