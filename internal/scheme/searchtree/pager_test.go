package searchtree

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
)

type memoryPages map[uint64][]byte

func (m memoryPages) ReadPage(number uint64) []byte     { return slices.Clone(m[number]) }
func (m memoryPages) WritePage(number uint64, b []byte) { m[number] = b }

func hashedKey(i int) []byte {
	key := sha256.Sum256(binary.AppendUvarint(nil, uint64(i)))
	return key[:]
}

// grow adds keys as a log would, saving whenever the tree is full.
func grow(tb testing.TB, tree *Tree, keys int, key func(int) []byte) Saved {
	tb.Helper()
	for i := range keys {
		if _, err := tree.Set(key(i), Value{1, uint64(i)}); err != nil {
			tb.Fatal(err)
		}
		if tree.Full() {
			tree.Commit()
			tree.Save()
		}
	}
	tree.Commit()
	return tree.Save()
}

// resident returns the memory of the pages that are kept below a tip.
func resident(at *tip) (bytes int64) {
	if at.link == nil || at.link.page.Load() == nil {
		return 0
	}
	p := at.link.page.Load()
	for i := range p.tips {
		bytes += resident(&p.tips[i])
	}
	return bytes + p.bytes()
}

func TestMemoryStaysWithinTheBudget(t *testing.T) {
	const keys, budget = 20_000, 200_000
	tree := Open(memoryPages{}, Saved{}, budget)
	grow(t, tree, keys, hashedKey)
	for i := range keys {
		if _, found := tree.Path(hashedKey(i)); !found {
			t.Fatalf("key %d is lost", i)
		}
	}
	if got := resident(&tree.root); got > budget || got == 0 {
		t.Errorf("%d bytes are kept", got)
	}
}

func TestLopsidedKeysDoNotMultiplyPages(t *testing.T) {
	const keys = 1000
	for name, key := range map[string]func(int) []byte{
		"ever deeper":    func(i int) []byte { return []byte(strings.Repeat("a", i) + "\x00") },
		"ever shallower": func(i int) []byte { return []byte(strings.Repeat("a", keys-i) + "\x00") },
		"in order":       func(i int) []byte { return binary.BigEndian.AppendUint16(nil, uint16(i)) },
	} {
		pages := memoryPages{}
		grow(t, Open(pages, Saved{}, 1<<20), keys, key)
		if len(pages) > keys/2 {
			t.Errorf("%s: %d pages for %d keys", name, len(pages), keys)
		}
	}
}

func TestEveryBitOfASavedPageMatters(t *testing.T) {
	const keys = 40
	pages := memoryPages{}
	saved := grow(t, Open(pages, Saved{}, 0), keys, hashedKey)
	if len(pages) < 3 {
		t.Fatalf("only %d pages", len(pages))
	}

	for number, b := range pages {
		for bit := range 8 * len(b) {
			b[bit/8] ^= 1 << (bit % 8)
			tree := Open(pages, saved, 0)
			if listing := tree.List(Range{}, keys); listing != nil || !errors.Is(tree.Err(), ErrBadPage) {
				t.Fatalf("page %d, bit %d: listed %d bytes, %v", number, bit, len(listing), tree.Err())
			}
			b[bit/8] ^= 1 << (bit % 8)
		}
	}
}

func TestAnOlderPageIsRefused(t *testing.T) {
	pages := memoryPages{}
	tree := Open(pages, Saved{}, 0)
	old := pages.ReadPage(grow(t, tree, 5, hashedKey).RootPage)
	saved := grow(t, tree, 6, hashedKey)
	pages.WritePage(saved.RootPage, old)

	tree = Open(pages, saved, 0)
	if _, err := tree.Set(hashedKey(7), Value{1, 7}); !errors.Is(err, ErrBadPage) {
		t.Errorf("setting a key: got %v", err)
	}
	if _, found := tree.Path(hashedKey(0)); found || tree.ProveUpdate(hashedKey(0)) != nil {
		t.Error("made a proof from it")
	}
}

// countedPages counts its reads.
type countedPages struct {
	memoryPages
	reads int
}

func (c *countedPages) ReadPage(number uint64) []byte {
	c.reads++
	return c.memoryPages.ReadPage(number)
}

// The budget has room for the upper pages, but for few of the leaves.
func TestReadersKeepTheUpperPages(t *testing.T) {
	const keys, budget = 20_000, 2 << 20
	pages := &countedPages{memoryPages: memoryPages{}}
	saved := grow(t, Open(pages, Saved{}, budget), keys, hashedKey)
	tree := Open(pages, saved, budget)

	// In the order of the keys, so that many leaves are read before most of the upper pages.
	sorted := make([][]byte, keys)
	for i := range sorted {
		sorted[i] = hashedKey(i)
	}
	slices.SortFunc(sorted, bytes.Compare)
	for _, key := range sorted {
		tree.Path(key)
	}

	pages.reads = 0
	for _, key := range sorted {
		if _, found := tree.Path(key); !found {
			t.Fatalf("key %x is missing", key)
		}
	}
	if pages.reads > keys {
		t.Errorf("%d paths took %d reads", keys, pages.reads)
	}
}

func TestPrefetchLeavesNothingToRead(t *testing.T) {
	const keys, changed = 2000, 200
	pages := memoryPages{}
	saved := grow(t, Open(pages, Saved{}, 0), keys, hashedKey)
	plain, prefetched := Open(maps.Clone(pages), saved, 0), Open(pages, saved, 0)

	// Half of the keys are new.
	key := func(i int) []byte { return hashedKey(keys - changed/2 + i) }
	for i := range changed {
		prefetched.Prefetch(key(i))
	}
	clear(pages)

	for _, tree := range []*Tree{plain, prefetched} {
		for i := range changed {
			if _, err := tree.Set(key(i), Value{2, uint64(i)}); err != nil {
				t.Fatal(err)
			}
		}
	}
	if prefetched.Root() != plain.Root() {
		t.Error("prefetching changed the root")
	}
}

func TestPrefetchReportsABadPage(t *testing.T) {
	pages := memoryPages{}
	saved := grow(t, Open(pages, Saved{}, 0), 200, hashedKey)
	delete(pages, 1)

	tree := Open(pages, saved, 0)
	var readers sync.WaitGroup
	for i := range 200 {
		readers.Go(func() { tree.Prefetch(hashedKey(i)) })
	}
	readers.Wait()
	if err := tree.Err(); !errors.Is(err, ErrBadPage) {
		t.Errorf("got %v", err)
	}
}

// overlappingPages holds each read of the root page until all the expected ones have begun.
type overlappingPages struct {
	memoryPages
	root    uint64
	readers sync.WaitGroup
}

func (o *overlappingPages) ReadPage(number uint64) []byte {
	if number == o.root {
		o.readers.Done()
		o.readers.Wait()
	}
	return o.memoryPages.ReadPage(number)
}

func TestPageThatIsReadTwiceAtOnceIsKeptOnce(t *testing.T) {
	const readers = 8
	pages := &overlappingPages{memoryPages: memoryPages{}}
	saved := grow(t, Open(pages.memoryPages, Saved{}, 0), 2000, hashedKey)
	pages.root = saved.RootPage
	pages.readers.Add(readers)

	tree := Open(pages, saved, 0)
	var all sync.WaitGroup
	for i := range readers {
		all.Go(func() { tree.Prefetch(hashedKey(i)) })
	}
	all.Wait()
	if counted, kept := tree.pager.used.Load(), resident(&tree.root); counted != kept {
		t.Errorf("%d bytes are counted, and %d kept", counted, kept)
	}
}
