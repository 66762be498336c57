package searchtree

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

type model map[string]Value

// root follows the definition in the package comment.
func (m model) root(keys []string) Hash {
	switch len(keys) {
	case 0:
		return emptyHash()
	case 1:
		return leafHash([]byte(keys[0]), m[keys[0]])
	}
	bit, _ := critBit([]byte(keys[0]), []byte(keys[len(keys)-1]))
	split := slices.IndexFunc(keys, func(k string) bool { return side([]byte(k), bit) == 1 })
	return innerHash(bit, m.root(keys[:split]), m.root(keys[split:]))
}

func randomText(r *rand.Rand, most int) string {
	b := make([]byte, r.IntN(most+1))
	for i := range b {
		b[i] = "abz\xff"[r.IntN(4)]
	}
	return string(b)
}

func (m model) check(t *testing.T, r *rand.Rand, v *View) {
	t.Helper()
	keys := slices.Sorted(maps.Keys(m))
	root := m.root(keys)
	if v.Root() != root {
		t.Fatalf("wrong root over %q", keys)
	}
	for _, key := range keys {
		path, _ := v.Path([]byte(key))
		if got, err := VerifyPath(root, []byte(key), path); err != nil || got != m[key] {
			t.Fatalf("%q: got %v, %v; want %v", key, got, err, m[key])
		}
	}

	prefix, limit := randomText(r, 3), 1+r.IntN(5)
	var got []string
	for span, more := (Range{Prefix: []byte(prefix)}), true; more; {
		var items []Item
		var err error
		items, more, err = VerifyListing(root, span, v.List(span, limit))
		if err != nil || len(items) > limit {
			t.Fatalf("listing %q: %d items, %v", span, len(items), err)
		}
		for _, it := range items {
			got = append(got, string(it.Key))
			span.After = it.Key
		}
	}
	want := slices.DeleteFunc(keys, func(k string) bool { return !strings.HasPrefix(k, prefix) })
	if !slices.Equal(got, want) {
		t.Fatalf("listing %q: got %q, want %q", prefix, got, want)
	}

	// A listing made for another range passes only if it happens to tell the truth.
	items, more, err := VerifyListing(root, Range{Prefix: []byte(prefix)}, v.List(Range{[]byte(randomText(r, 3)), []byte(randomText(r, 4))}, limit))
	if err == nil && (!more && len(items) != len(want) || len(items) > 0 && string(items[0].Key) != want[0]) {
		t.Fatalf("listing %q: accepted %v, want %q", prefix, items, want)
	}
}

func TestAgainstModel(t *testing.T) {
	for seed := range uint64(15) {
		r := rand.New(rand.NewPCG(seed, 0))
		pages, budget := memoryPages{}, int64(r.IntN(20_000))
		tree := Open(pages, Saved{}, budget)
		committed, view := model{}, tree.Commit()
		for range 25 {
			next := maps.Clone(committed)
			for range r.IntN(30) {
				key, value := randomText(r, 6)+"\x00", Value{uint8(r.IntN(4)), r.Uint64N(1 << 40)}
				_, had := next[key]
				if isNew, err := tree.Set([]byte(key), value); err != nil || isNew == had {
					t.Fatalf("seed %d: setting %q: new %t, %v", seed, key, isNew, err)
				}
				next[key] = value
			}
			committed.check(t, r, &view)
			next.check(t, r, &tree.View)
			if err := tree.Check(); err != nil {
				t.Fatal(err)
			}
			if r.IntN(3) == 0 {
				tree.Rollback()
			} else {
				committed = next
				view = tree.Commit()
			}

			switch r.IntN(4) {
			case 0:
				tree.Save()
			case 1:
				tree = Open(pages, tree.Save(), budget)
				view = tree.View
			}
		}
	}
}

func sample(tb testing.TB) *Tree {
	tb.Helper()
	var tree Tree
	for i, key := range []string{"a0", "a1", "b0", "b1", "b2", "b3", "c0", "d0"} {
		if _, err := tree.Set([]byte(key), Value{1, uint64(i)}); err != nil {
			tb.Fatal(err)
		}
	}
	tree.Commit()
	return &tree
}

func leafOf(tree *Tree, key string) *tip {
	w, root := tree.walk()
	return w.nearest(root, []byte(key))
}

func TestEveryByteOfAProofMatters(t *testing.T) {
	tree := sample(t)
	span := Range{Prefix: []byte("b")}
	path, _ := tree.Path([]byte("b1"))
	for name, tc := range map[string]struct {
		proof  []byte
		verify func([]byte) error
	}{
		"path":    {path, func(p []byte) error { _, err := VerifyPath(tree.Root(), []byte("b1"), p); return err }},
		"listing": {tree.List(span, 10), func(p []byte) error { _, _, err := VerifyListing(tree.Root(), span, p); return err }},
	} {
		if err := tc.verify(tc.proof); err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		for i := range tc.proof {
			changed := slices.Clone(tc.proof)
			changed[i] ^= 1
			if tc.verify(changed) == nil || tc.verify(tc.proof[:i]) == nil {
				t.Errorf("%s: accepted with byte %d changed, or cut there", name, i)
			}
		}
	}
}

func TestAHiddenLeafIsCaught(t *testing.T) {
	tree := sample(t)
	span := Range{Prefix: []byte("b")}
	for _, hidden := range []string{"b0", "b1", "b3"} {
		leaf := leafOf(tree, hidden)
		shown := new(walker).appendRun(nil, node{page: &page{tips: []tip{*leaf}}}, nil, nil)
		listing := strings.Replace(string(tree.List(span, 10)), string(shown), string(appendCut(nil, leaf.hash)), 1)
		if _, _, err := VerifyListing(tree.Root(), span, []byte(listing)); !errors.Is(err, ErrIncomplete) {
			t.Errorf("hiding %s: got %v", hidden, err)
		}
	}
}

func TestDamagedMemoryNeverReachesARoot(t *testing.T) {
	for name, damage := range map[string]func(*Tree){
		"a sibling near the leaf": func(tree *Tree) { leafOf(tree, "b0").hash[0] ^= 1 },
		"a sibling near the root": func(tree *Tree) { leafOf(tree, "d0").hash[0] ^= 1 },
		"the leaf's key":          func(tree *Tree) { leafOf(tree, "b1").key[1] ^= 4 },
		"a fork's bit":            func(tree *Tree) { tree.root.link.page.Load().forks[0].bit ^= 1 },
		"the root":                func(tree *Tree) { tree.root.hash[0] ^= 1 },
	} {
		tree := sample(t)
		damage(tree)
		if _, err := tree.Set([]byte("b1"), Value{2, 9}); !errors.Is(err, ErrDamaged) {
			t.Errorf("with %s damaged: got %v", name, err)
		}
	}
	tree := sample(t)
	if _, err := tree.Set([]byte("b1"), Value{2, 9}); err != nil {
		t.Fatal(err)
	}
	tree.Root()
	tree.root.link.page.Load().forks[0].hash[0] ^= 1
	if err := tree.Check(); !errors.Is(err, ErrDamaged) {
		t.Errorf("with a new hash damaged: got %v", err)
	}
}

func FuzzProofs(f *testing.F) {
	tree := sample(f)
	span := Range{Prefix: []byte("b")}
	path, _ := tree.Path([]byte("b1"))
	f.Add(path)
	f.Add(tree.List(span, 10))
	f.Fuzz(func(t *testing.T, p []byte) {
		if _, err := VerifyPath(tree.Root(), []byte("b1"), p); err == nil && !slices.Equal(p, path) {
			t.Error("accepted a second path")
		}
		if items, more, err := VerifyListing(tree.Root(), span, p); err == nil && !more && len(items) != 4 {
			t.Errorf("accepted %v as complete", items)
		}
	})
}
