package searchtree

import (
	"slices"
	"sync/atomic"
)

// maxTips is the size at which a page is split. Larger pages make a path shorter, but each change
// rewrites a whole one.
const maxTips = 16

// A page is a connected piece of the tree, and the unit in which the tree is read, copied and saved.
// No hash depends on where pages end.
//
// Its shape is implied: the top node over any run of tips is the fork with the lowest bit.
type page struct {
	tips  []tip  // in the order of their keys
	forks []fork // forks[i] is the inner node that parts tips[i] from tips[i+1]

	// These two are the writer's alone.
	version uint64 // of the Tree that made it; only that version may change it
	unsaved bool
}

// A tip is where a page ends: at a leaf, or at a link to the page below.
type tip struct {
	hash  Hash
	stale bool // hash is yet to be computed

	key   []byte
	value Value
	link  *link // nil for a leaf
}

type fork struct {
	hash  Hash
	bit   uint16
	stale bool
}

// A link leads to a page, which may or may not be in memory.
type link struct {
	number uint64
	page   atomic.Pointer[page]
}

func newLeaf(key []byte, value Value) tip {
	return tip{hash: leafHash(key, value), key: slices.Clone(key), value: value}
}

// linkTo returns a tip for a page that is being changed.
func linkTo(number uint64, p *page) tip {
	l := &link{number: number}
	l.page.Store(p)
	return tip{stale: true, link: l}
}

func (p *page) top() node { return node{page: p, last: len(p.tips) - 1}.withFork() }

func (p *page) hasLinks() bool {
	return slices.ContainsFunc(p.tips, func(t tip) bool { return t.link != nil })
}

// bytes estimates the memory that the page takes.
func (p *page) bytes() int64 {
	total := pageBytes
	for i := range p.tips {
		total += tipBytes + len(p.tips[i].key)
	}
	return int64(total)
}

const (
	pageBytes = 200
	tipBytes  = 160 // with its fork
)

// A node is a subtree, as the run of a page's tips that lie below it.
type node struct {
	page        *page
	first, last int
	fork        int // its top node, unless it is one tip
}

func (n node) withFork() node {
	n.fork = n.first
	for i := n.first + 1; i < n.last; i++ {
		if n.page.forks[i].bit < n.page.forks[n.fork].bit {
			n.fork = i
		}
	}
	return n
}

func (n node) isTip() bool { return n.first == n.last }
func (n node) tip() *tip   { return &n.page.tips[n.first] }
func (n node) bit() uint16 { return n.page.forks[n.fork].bit }

// child returns one side of an inner node, within the same page.
func (n node) child(side int) node {
	if side == 0 {
		n.last = n.fork
	} else {
		n.first = n.fork + 1
	}
	return n.withFork()
}

// hash returns the subtree's hash, computing what has changed since it was last called.
func (n node) hash() Hash {
	if n.isTip() {
		return n.tip().currentHash()
	}
	f := &n.page.forks[n.fork]
	if f.stale {
		f.hash = innerHash(f.bit, n.child(0).hash(), n.child(1).hash())
		f.stale = false
	}
	return f.hash
}

func (t *tip) currentHash() Hash {
	if t.stale {
		t.hash = t.link.page.Load().top().hash()
		t.stale = false
	}
	return t.hash
}

// holds reports whether each of the subtree's forks in this page has the hash of its two children.
func (n node) holds() bool {
	if n.isTip() {
		return true
	}
	left, right := n.child(0), n.child(1)
	return n.hash() == innerHash(n.bit(), left.hash(), right.hash()) && left.holds() && right.holds()
}

// insertBeside puts a new leaf next to the subtree, under a new fork at bit.
func (n node) insertBeside(leaf tip, bit uint16) {
	p := n.page
	above := fork{bit: bit, stale: true}
	if side(leaf.key, bit) == 0 {
		p.tips = slices.Insert(p.tips, n.first, leaf)
		p.forks = slices.Insert(p.forks, n.first, above)
	} else {
		p.tips = slices.Insert(p.tips, n.last+1, leaf)
		p.forks = slices.Insert(p.forks, n.last, above)
	}
}
