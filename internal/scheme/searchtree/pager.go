package searchtree

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"
)

// ErrBadPage reports a saved page that is missing, or is not the one that its parent names.
var ErrBadPage = errors.New("a saved page of the search tree does not match its parent's hash")

// Pages is where a tree keeps what it does not have in memory. It need not be trusted, and is
// safe for concurrent use.
type Pages interface {
	// ReadPage returns what was last written under a number, or nil. The caller keeps the bytes.
	ReadPage(number uint64) []byte
	WritePage(number uint64, b []byte)
}

// Saved is all that it takes to open a tree again. The zero Saved is the empty tree.
type Saved struct {
	Root     Hash
	RootPage uint64
	LastPage uint64
}

// A pager reads pages, and counts the memory of those that are kept.
type pager struct {
	pages   Pages
	budget  int64
	used    atomic.Int64
	failure atomic.Pointer[error] // the first
}

// Open returns the tree that was saved in pages. It keeps about budget bytes in memory, if the
// caller saves it whenever it is Full. It reads nothing yet.
func Open(pages Pages, saved Saved, budget int64) *Tree {
	t := &Tree{lastPage: saved.LastPage}
	t.pager = &pager{pages: pages, budget: budget}
	if saved.RootPage != 0 {
		t.root = tip{hash: saved.Root, link: &link{number: saved.RootPage}}
	}
	t.committed = t.root
	return t
}

// follow returns the page that a tip links to. A page that it has to read stays in memory if the
// writer needs it, or if there is room to spare.
func (p *pager) follow(t *tip, forWriter bool) (*page, error) {
	if known := t.link.page.Load(); known != nil {
		return known, nil
	}

	read, ok := decodePage(p.pages.ReadPage(t.link.number))
	if !ok || read.top().hash() != t.hash {
		err := fmt.Errorf("%w: page %d", ErrBadPage, t.link.number)
		p.failure.CompareAndSwap(nil, &err)
		return nil, err
	}

	if !forWriter && !p.hasRoomFor(read) {
		return read, nil
	}
	if t.link.page.CompareAndSwap(nil, read) {
		p.used.Add(read.bytes())
	}
	// Another goroutine's copy may be the one that is kept, and the pages below must hang from that.
	// A Save may have dropped it again.
	return cmp.Or(t.link.page.Load(), read), nil
}

// hasRoomFor reports whether to keep a page that a reader has read. Pages of leaves get less of the
// room: in a large tree they are seldom read twice, and would crowd out those above them.
func (p *pager) hasRoomFor(read *page) bool {
	if read.hasLinks() {
		return p.used.Load() < p.budget/2
	}
	return p.used.Load() < p.budget/4
}

// Err returns the first failure to read a page, by any View of the tree. The read that met it
// answered as if its key were absent.
func (v *View) Err() error {
	if v.pager == nil {
		return nil
	}
	if err := v.pager.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// Prefetch reads the pages that setting a key will need, and keeps them. A failure stays in Err.
// Several goroutines may call it at once, while no other method of the Tree is running.
func (t *Tree) Prefetch(key []byte) {
	if t.isEmpty() {
		return
	}
	w := &walker{pager: t.pager, forWriter: true}
	w.nearest(w.enter(&t.root), key)
}

// Full reports whether the tree has outgrown its memory, and should be saved.
func (t *Tree) Full() bool { return t.pager != nil && t.pager.used.Load() > t.pager.budget }

// Save writes the pages that have changed up to the last Commit, and frees memory. The tree must be
// from Open, and have no changes since that Commit. Its View may be read meanwhile.
func (t *Tree) Save() Saved {
	root := t.committed
	if root.link == nil {
		return Saved{}
	}
	t.pager.write(root.link)
	t.pager.trim(root.link)
	return Saved{Root: root.hash, RootPage: root.link.number, LastPage: t.lastPage}
}

// write saves the changed pages from a link down. Every page above a changed one has changed too.
func (p *pager) write(l *link) {
	changed := l.page.Load()
	if changed == nil || !changed.unsaved {
		return
	}
	p.pages.WritePage(l.number, changed.encode())
	changed.unsaved = false

	for i := range changed.tips {
		if below := changed.tips[i].link; below != nil {
			p.write(below)
		}
	}
}

// trim keeps the pages nearest the root, which most paths share, and drops the rest.
func (p *pager) trim(root *link) {
	var kept int64
	for queue := []*link{root}; len(queue) > 0; queue = queue[1:] {
		known := queue[0].page.Load()
		if known == nil {
			continue
		}
		if kept > p.budget/3 {
			queue[0].page.Store(nil)
			continue
		}

		kept += known.bytes()
		for i := range known.tips {
			if below := known.tips[i].link; below != nil {
				queue = append(queue, below)
			}
		}
	}
	p.used.Store(kept)
}
