//go:build unix

package store_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/store/embedded"
	"github.com/ctstaple/ctstaple/internal/store/postgres"
	"github.com/ctstaple/ctstaple/internal/test/pgtest"
)

// An opener opens the same place each time.
type opener func(store.Format) (store.Store, error)

// eachStore runs test on each implementation, with a way to make an empty place for one.
func eachStore(t *testing.T, test func(t *testing.T, newPlace func(*testing.T) opener)) {
	t.Run("embedded", func(t *testing.T) {
		test(t, func(t *testing.T) opener { return inFolder(vfs.Default, t.TempDir()) })
	})
	t.Run("postgres", func(t *testing.T) {
		cluster := pgtest.New(t)
		test(t, func(t *testing.T) opener { return inDatabase(t, cluster.NewDatabase()) })
	})
}

func inFolder(fs vfs.FS, dir string) opener {
	return func(format store.Format) (store.Store, error) {
		return embedded.OpenFormat(fs, dir, format, slog.New(slog.DiscardHandler))
	}
}

func inDatabase(t *testing.T, url string) opener {
	return func(format store.Format) (store.Store, error) {
		return postgres.Open(t.Context(), url, postgres.Options{Format: format, Logger: slog.New(slog.DiscardHandler)})
	}
}

func TestContract(t *testing.T) { eachStore(t, contract) }

func contract(t *testing.T, newPlace func(*testing.T) opener) {
	for name, test := range map[string]func(*testing.T, store.Store){
		"compare and swap": compareAndSwap, "entries": entries, "objects": objects,
		"racing writers": racingWriters, "blobs": blobs, "cancelled call": cancelledCall,
	} {
		t.Run(name, func(t *testing.T) { test(t, mustOpen(t, newPlace(t))) })
	}
	t.Run("reopen", func(t *testing.T) {
		open := newPlace(t)
		s := mustOpen(t, open)
		check(t, s.Append(t.Context(), store.Batch{Head: []byte("h"), Entries: list("a"), Objects: map[string][]byte{"k": []byte("v")}}))
		check(t, s.Close())
		if _, err := s.Head(t.Context()); err == nil {
			t.Error("a closed store answered")
		}
		s = mustOpen(t, open)
		wantHead(t, s, []byte("h"))
		wantEntries(t, s, 0, 5, list("a"))
		wantObject(t, s, "k", []byte("v"))
	})
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func mustOpen(t *testing.T, open opener, migrations ...store.Migration) store.Store {
	t.Helper()
	s, err := open(migrations)
	check(t, err)
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

func list(texts ...string) (out [][]byte) {
	for _, text := range texts {
		out = append(out, []byte(text))
	}
	return out
}

func wantHead(t *testing.T, s store.Store, want []byte) {
	t.Helper()
	if got, err := s.Head(t.Context()); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("Head = %#v, %v; want %#v", got, err, want)
	}
}

func wantEntries(t *testing.T, s store.Store, start uint64, n int, want [][]byte) {
	t.Helper()
	if got, err := s.Entries(t.Context(), start, n); err != nil || !slices.EqualFunc(got, want, bytes.Equal) {
		t.Fatalf("Entries(%d, %d) = %q, %v; want %q", start, n, got, err, want)
	}
}

// wantObject takes nil for no object.
func wantObject(t *testing.T, s store.Store, key string, want []byte) {
	t.Helper()
	got, err := s.Get(t.Context(), key)
	if want == nil && !errors.Is(err, store.ErrNotFound) || want != nil && (err != nil || !bytes.Equal(got, want)) {
		t.Fatalf("Get(%q) = %q, %v; want %q", key, got, err, want)
	}
}

func compareAndSwap(t *testing.T, s store.Store) {
	wantHead(t, s, nil)
	check(t, s.Append(t.Context(), store.Batch{Objects: map[string][]byte{"early": {1}}}))
	wantHead(t, s, nil)
	wantObject(t, s, "early", []byte{1})

	check(t, s.Append(t.Context(), store.Batch{Head: []byte("one"), Entries: list("a")}))
	for _, previous := range [][]byte{nil, []byte("on"), []byte("one\x00")} {
		err := s.Append(t.Context(), store.Batch{Previous: previous, Head: []byte("two"), Start: 1, Entries: list("b"), Objects: map[string][]byte{"k": {1}}})
		if !errors.Is(err, store.ErrConflict) {
			t.Fatalf("Append after %q: %v", previous, err)
		}
	}
	wantHead(t, s, []byte("one"))
	wantEntries(t, s, 0, 2, list("a"))
	wantObject(t, s, "k", nil)

	check(t, s.Append(t.Context(), store.Batch{Previous: []byte("one"), Head: []byte("two"), Start: 1, Objects: map[string][]byte{"early": {2}}}))
	wantHead(t, s, []byte("two"))
	wantObject(t, s, "early", []byte{2})
}

func entries(t *testing.T, s store.Store) {
	all := list("\x00\xff", `'"\{},$1`, "NULL")
	for i := range 300 {
		all = append(all, []byte(strconv.Itoa(i)))
	}
	check(t, s.Append(t.Context(), store.Batch{Head: []byte("1"), Entries: all}))
	check(t, s.Append(t.Context(), store.Batch{Previous: []byte("1"), Head: []byte("2"), Start: 305, Entries: list("beyond a gap")}))
	wantEntries(t, s, 0, 1000, all)
	wantEntries(t, s, 250, 10, all[250:260])
	wantEntries(t, s, 303, 10, nil)
	wantEntries(t, s, 1<<40, 10, nil)
	wantEntries(t, s, 0, 0, nil)
}

func objects(t *testing.T, s store.Store) {
	keys := []string{"a/%", "a/'\\\"", "a/B", "a/_", "a/a", "a/~", "a0", "b"}
	for _, key := range slices.Backward(keys) {
		check(t, s.Put(t.Context(), key, []byte("old")))
		check(t, s.Put(t.Context(), key, []byte(key)))
		wantObject(t, s, key, []byte(key))
	}
	for prefix, want := range map[string][]string{"": keys, "a/": keys[:6], "a/%": keys[:1], "a/_": keys[3:4], "c": nil} {
		if got, err := s.Keys(t.Context(), prefix); err != nil || !slices.Equal(got, want) {
			t.Errorf("Keys(%q) = %q, %v; want %q", prefix, got, err, want)
		}
	}
	check(t, s.Put(t.Context(), "b", nil))
	wantObject(t, s, "b", []byte{})
	check(t, s.Delete(t.Context(), "b"))
	check(t, s.Delete(t.Context(), "b"))
	wantObject(t, s, "b", nil)
	wantHead(t, s, nil)
}

// Each head counts the entries. If two writers ever both won, an entry would be lost.
func racingWriters(t *testing.T, s store.Store) {
	const writers, each = 6, 10
	won := make([][]byte, writers*each)
	var wg sync.WaitGroup
	for w := range writers {
		wg.Go(func() {
			for n := 0; n < each; {
				head, err := s.Head(t.Context())
				size, _ := strconv.Atoi(string(head))
				mine := fmt.Appendf(nil, "%d/%d", w, n)
				if err == nil {
					err = s.Append(t.Context(), store.Batch{Previous: head, Head: []byte(strconv.Itoa(size + 1)), Start: uint64(size), Entries: [][]byte{mine}})
				}
				if err == nil {
					won[size] = mine
					n++
				} else if !errors.Is(err, store.ErrConflict) {
					t.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
	wantEntries(t, s, 0, 1000, won)
}

func cancelledCall(t *testing.T, s store.Store) {
	check(t, s.Append(t.Context(), store.Batch{Head: []byte("h"), Entries: list("a")}))
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if got, err := s.Entries(ctx, 0, 1); errors.Is(err, store.ErrBroken) || err == nil && len(got) != 1 {
		t.Errorf("a cancelled read looks like damage: %q, %v", got, err)
	}
	wantEntries(t, s, 0, 1, list("a"))
}
