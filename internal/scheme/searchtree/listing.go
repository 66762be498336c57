package searchtree

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"

	"golang.org/x/crypto/cryptobyte"
)

// A listing is the tree in pre-order, cut down to one run of neighbouring leaves. The run holds
// the keys asked for and the key on either side of them, which shows that none is left out.
const (
	tagCut   = 0 // hash
	tagLeaf  = 1 // uint16 length, key, value
	tagInner = 2 // uint16 bit, left, right
)

// ErrIncomplete reports a listing that leaves out keys.
var ErrIncomplete = errors.New("the listing leaves out part of the range")

// A Range is the keys that start with Prefix and sort after After.
type Range struct{ Prefix, After []byte }

// compare places key before (-1), in (0) or past (1) the range.
func (r Range) compare(key []byte) int {
	switch {
	case !bytes.HasPrefix(key, r.Prefix):
		return bytes.Compare(key, r.Prefix)
	case bytes.Compare(key, r.After) <= 0:
		return -1
	}
	return 0
}

// An Item is a key with its value.
type Item struct {
	Key   []byte
	Value Value
}

// List returns a listing of the first keys in r, at most limit of them.
func (v *View) List(r Range, limit int) []byte {
	if v.isEmpty() {
		return nil
	}
	w, root := v.walk()
	at, later := w.before(root, r)
	first := at.tip().key
	last := first
	for n := 0; len(later) > 0; {
		c := r.compare(last)
		if c == 0 {
			n++
		}
		if c > 0 || n >= limit {
			break
		}

		// The next leaf is the leftmost of the nearest subtree that follows.
		at = w.resolve(later[len(later)-1])
		later = later[:len(later)-1]
		for !at.isTip() {
			later = append(later, at.child(1))
			at = w.child(at, 0)
		}
		last = at.tip().key
	}

	listing := w.appendRun(nil, root, first, last)
	if w.err != nil {
		return nil
	}
	return listing
}

// before finds the last leaf before r, or else the first leaf, and the subtrees that follow it,
// nearest last.
func (w *walker) before(root node, r Range) (at node, later []node) {
	for at = root; !at.isTip(); {
		right := w.child(at, 1)
		if lowest := w.nearest(right, nil); r.compare(lowest.key) < 0 {
			at = right
		} else {
			later = append(later, right)
			at = w.child(at, 0)
		}
	}
	return at, later
}

// appendRun encodes the subtree at, from leaf first to leaf last; nil means from or to its edge.
func (w *walker) appendRun(b []byte, at node, first, last []byte) []byte {
	if at.isTip() {
		leaf := at.tip()
		b = binary.BigEndian.AppendUint16(append(b, tagLeaf), uint16(len(leaf.key)))
		return leaf.value.appendTo(append(b, leaf.key...))
	}
	b = binary.BigEndian.AppendUint16(append(b, tagInner), at.bit())
	switch {
	case first != nil && side(first, at.bit()) == 1:
		b = appendCut(b, at.child(0).hash())
		return w.appendRun(b, w.child(at, 1), first, last)
	case last != nil && side(last, at.bit()) == 0:
		b = w.appendRun(b, w.child(at, 0), first, last)
		return appendCut(b, at.child(1).hash())
	}
	b = w.appendRun(b, w.child(at, 0), first, nil)
	return w.appendRun(b, w.child(at, 1), nil, last)
}

func appendCut(b []byte, hash Hash) []byte { return append(append(b, tagCut), hash[:]...) }

// VerifyListing returns the first keys of r under root, with none left out between them. If
// more is true the range may go on after the last item, and there is at least one item.
func VerifyListing(root Hash, r Range, listing []byte) (items []Item, more bool, err error) {
	if len(listing) == 0 && root == emptyHash() {
		return nil, false, nil
	}
	run := runReader{in: listing}
	hash, ok := run.subtree(0)
	if !ok || !run.in.Empty() || len(run.items) == 0 {
		return nil, false, ErrMalformed
	}
	if hash != root {
		return nil, false, ErrMismatch
	}
	first, last := r.compare(run.items[0].Key), r.compare(run.items[len(run.items)-1].Key)
	if run.gap || run.cutBefore && first >= 0 || run.cutAfter && last < 0 {
		return nil, false, ErrIncomplete
	}
	items = slices.DeleteFunc(run.items, func(it Item) bool { return r.compare(it.Key) != 0 })
	return items, run.cutAfter && last == 0, nil
}

// A runReader decodes a listing, and notes where subtrees were cut down to their hashes.
type runReader struct {
	in        cryptobyte.String
	items     []Item
	cutBefore bool // before the first item
	cutAfter  bool // after the last item so far
	gap       bool // between two items
}

// subtree reads a subtree whose bits are minBit or higher. That also bounds the recursion.
func (r *runReader) subtree(minBit int) (hash Hash, ok bool) {
	var tag uint8
	if !r.in.ReadUint8(&tag) {
		return hash, false
	}
	switch tag {
	case tagCut:
		r.cutBefore = r.cutBefore || len(r.items) == 0
		r.cutAfter = len(r.items) > 0
		ok = r.in.CopyBytes(hash[:])
		return hash, ok
	case tagLeaf:
		var it Item
		if !r.in.ReadUint16LengthPrefixed((*cryptobyte.String)(&it.Key)) || !it.Value.read(&r.in) ||
			len(r.items) > 0 && bytes.Compare(r.items[len(r.items)-1].Key, it.Key) >= 0 {
			return hash, false
		}
		r.gap = r.gap || r.cutAfter
		r.items = append(r.items, it)
		return leafHash(it.Key, it.Value), true
	case tagInner:
		var bit uint16
		if !r.in.ReadUint16(&bit) || int(bit) < minBit {
			return hash, false
		}
		left, ok := r.subtree(int(bit) + 1)
		if !ok {
			return hash, false
		}
		right, ok := r.subtree(int(bit) + 1)
		return innerHash(bit, left, right), ok
	}
	return hash, false
}
