package searchtree

import (
	"runtime"
	"sync"
	"sync/atomic"
)

const (
	manyChanges = 1 << 16 // from this many changes on, hashing uses every core
	hashJobs    = 1024    // subtrees to share out: enough to even out a lopsided tree
)

// Prefetch brings the paths of a few dozen keys into the processor's cache. One walk down a large
// tree waits for memory at each level; walking all the paths in step overlaps those waits.
func (t *Tree) Prefetch(keys [][]byte) {
	if t.root == 0 {
		return
	}
	at := make([]ref, len(keys))
	for i := range at {
		at[i] = t.root
	}
	for moved := true; moved; {
		moved = false
		for i, r := range at {
			if !r.isLeaf() {
				n := t.node(r)
				at[i] = n.child[side(keys[i], n.bit)]
				moved = true
			}
		}
	}
	var read byte
	for _, r := range at {
		read ^= t.Key(t.leaf(r).key)[0]
	}
	runtime.KeepAlive(read)
}

// Root is View.Root, on every core if there is much to hash.
func (t *Tree) Root() Hash {
	if len(t.made) >= manyChanges && t.isStale(t.root) {
		t.hashSubtrees()
	}
	return t.View.Root()
}

func (t *Tree) isStale(r ref) bool { return r != 0 && !r.isLeaf() && t.node(r).stale }

func (t *Tree) hashSubtrees() {
	jobs := []ref{t.root}
	for len(jobs) > 0 && len(jobs) < hashJobs {
		children := t.node(jobs[0]).child
		jobs = jobs[1:]
		for _, r := range children {
			if t.isStale(r) {
				jobs = append(jobs, r)
			}
		}
	}
	var taken atomic.Int64
	var wg sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		wg.Go(func() {
			for {
				n := int(taken.Add(1))
				if n > len(jobs) {
					return
				}
				t.hash(jobs[n-1])
			}
		})
	}
	wg.Wait()
}
