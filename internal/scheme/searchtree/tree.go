package searchtree

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
)

// ErrDamaged reports memory that no longer matches its hashes.
var ErrDamaged = errors.New("the search tree does not match its own hashes")

// A Tree is a tree under construction, for one goroutine except in Prefetch. The zero Tree is
// empty, and stays in memory; one from Open is kept in pages.
//
// Changes copy the pages they touch, so the last committed View stays readable, by any number of
// goroutines, until the next call of Commit.
type Tree struct {
	View
	committed tip
	commits   uint64 // and rollbacks
	lastPage  uint64 // the highest number given to one
}

// A change is a leaf on its way into the tree.
type change struct {
	leaf  tip
	isNew bool
	bit   uint16 // at which a new key parts from the others
}

// Set maps key to value, and reports whether the key is new. After an error the caller must roll back.
func (t *Tree) Set(key []byte, value Value) (isNew bool, err error) {
	if len(key) == 0 || len(key) > maxKey {
		return false, fmt.Errorf("search key of %d bytes", len(key))
	}
	c := change{leaf: newLeaf(key, value)}
	if t.isEmpty() {
		t.root = t.newPage([]tip{c.leaf}, nil)
		return true, nil
	}

	if err := t.locate(&c); err != nil {
		return false, err
	}
	if err := t.apply(&t.root, &c); err != nil {
		return false, err
	}
	if isOverfull(&t.root) {
		t.root = t.newPage([]tip{t.root}, nil)
		t.split(t.root.link.page.Load(), 0)
	}
	t.count(tipBytes + len(key))
	return c.isNew, nil
}

// locate finds out whether a change adds a key, and where.
func (t *Tree) locate(c *change) error {
	w := &walker{pager: t.pager, forWriter: true}
	nearest := w.nearest(w.enter(&t.root), c.leaf.key)
	if w.err != nil {
		return w.err
	}
	if leafHash(nearest.key, nearest.value) != nearest.hash {
		return ErrDamaged
	}

	c.bit, c.isNew = critBit(c.leaf.key, nearest.key)
	if !c.isNew && !bytes.Equal(c.leaf.key, nearest.key) {
		return errors.New("one search key is a prefix of another")
	}
	return nil
}

// apply makes a change in the page that a tip links to, or below it. That page may end up overfull.
func (t *Tree) apply(at *tip, c *change) error {
	p, err := t.own(at)
	if err != nil {
		return err
	}
	n := p.top()
	for !n.isTip() && (!c.isNew || n.bit() < c.bit) {
		p.forks[n.fork].stale = true
		n = n.child(side(c.leaf.key, n.bit()))
	}

	switch {
	case n.isTip() && n.tip().link != nil:
		if err := t.apply(n.tip(), c); err != nil {
			return err
		}
		if isOverfull(n.tip()) {
			t.split(p, n.first)
		}
	case !c.isNew:
		*n.tip() = c.leaf
	case n.isTip() && p.hasLinks():
		// Leaves that gathered here would split the upper pages, and lengthen every path.
		*n.tip() = t.newPage([]tip{*n.tip()}, nil)
		n.tip().link.page.Load().top().insertBeside(c.leaf, c.bit)
	default:
		n.insertBeside(c.leaf, c.bit)
	}
	return nil
}

// own makes the page that a tip links to changeable. A committed page is checked first, so every
// hash that goes into a new root has been traced back to the previous root.
func (t *Tree) own(at *tip) (*page, error) {
	p, err := t.pager.follow(at, true)
	if err != nil {
		return nil, err
	}
	if t.owns(p) {
		at.stale = true
		return p, nil
	}

	if top := p.top(); top.hash() != at.hash || !top.holds() {
		return nil, ErrDamaged
	}
	p = t.draft(p.tips, p.forks)
	*at = linkTo(at.link.number, p)
	return p, nil
}

func (t *Tree) owns(p *page) bool { return p.version == t.commits+1 }

// draft returns a changeable page with copies of these tips and forks, and room for one more.
func (t *Tree) draft(tips []tip, forks []fork) *page {
	return &page{
		tips:    append(make([]tip, 0, len(tips)+1), tips...),
		forks:   append(make([]fork, 0, len(forks)+1), forks...),
		version: t.commits + 1,
		unsaved: true,
	}
}

func (t *Tree) newPage(tips []tip, forks []fork) tip {
	t.lastPage++
	t.count(pageBytes)
	return linkTo(t.lastPage, t.draft(tips, forks))
}

func (t *Tree) count(bytes int) {
	if t.pager != nil {
		t.pager.used.Add(int64(bytes))
	}
}

func isOverfull(owned *tip) bool { return len(owned.link.page.Load().tips) > maxTips }

// split moves the top fork of the page below a tip into its parent. The larger side keeps the
// page's number. The smaller gets a page of its own, unless it is a single tip.
func (t *Tree) split(parent *page, at int) {
	full := parent.tips[at].link
	top := full.page.Load().top()
	larger := 0
	if top.fork < maxTips/2 {
		larger = 1
	}

	var sides [2]tip
	for s := range sides {
		n := top.child(s)
		tips, forks := n.page.tips[n.first:n.last+1], n.page.forks[n.first:n.last]
		switch {
		case s == larger:
			sides[s] = linkTo(full.number, t.draft(tips, forks))
		case n.isTip():
			sides[s] = *n.tip()
		default:
			sides[s] = t.newPage(tips, forks)
		}
	}
	parent.tips = slices.Replace(parent.tips, at, at+1, sides[:]...)
	parent.forks = slices.Insert(parent.forks, at, fork{bit: top.bit(), stale: true})
}

// Check computes the hashes of every changed page a second time.
func (t *Tree) Check() error {
	t.Root()
	if !t.holds(&t.root) {
		return ErrDamaged
	}
	return nil
}

func (t *Tree) holds(at *tip) bool {
	if at.link == nil {
		return true
	}
	p := at.link.page.Load()
	if p == nil || !t.owns(p) {
		return true
	}

	for i := range p.tips {
		if !t.holds(&p.tips[i]) {
			return false
		}
	}
	return p.top().hash() == at.hash && p.top().holds()
}

// Commit makes the changes permanent and returns the new View. Earlier Views become invalid.
func (t *Tree) Commit() View {
	t.Root() // so that readers never have to fill in a hash
	t.committed = t.root
	t.commits++
	return t.View
}

// Rollback undoes the changes since the last Commit.
func (t *Tree) Rollback() {
	t.root = t.committed
	t.commits++
}
