package searchtree

// A View reads one version of a tree.
type View struct {
	root  tip    // has no link if the tree is empty
	pager *pager // nil for a tree that is all in memory
}

func (v *View) isEmpty() bool { return v.root.link == nil }

// Root returns the root hash, computing what has changed since it was last called.
func (v *View) Root() Hash {
	if v.isEmpty() {
		return emptyHash()
	}
	return v.root.currentHash()
}

// A walker goes down a tree, across its pages. The nodes that it returns are forks or leaves, and
// never links. After a failure it returns only an empty leaf, which ends any walk, and keeps the error.
type walker struct {
	pager     *pager
	forWriter bool
	err       error
}

func (v *View) walk() (*walker, node) {
	w := &walker{pager: v.pager}
	return w, w.enter(&v.root)
}

func (w *walker) enter(t *tip) node {
	if w.err == nil {
		var below *page
		below, w.err = w.pager.follow(t, w.forWriter)
		if w.err == nil {
			return below.top()
		}
	}
	return node{page: &page{tips: make([]tip, 1)}}
}

// resolve returns n, or the top of the page that it links to.
func (w *walker) resolve(n node) node {
	if n.isTip() && n.tip().link != nil {
		return w.enter(n.tip())
	}
	return n
}

func (w *walker) child(n node, side int) node { return w.resolve(n.child(side)) }

// nearest follows the bits of key down from n, to the only leaf that could hold it.
func (w *walker) nearest(n node, key []byte) *tip {
	for !n.isTip() {
		n = w.child(n, side(key, n.bit()))
	}
	return n.tip()
}
