package proof

import (
	"crypto/sha256"
	"encoding/json"
	"testing"

	"github.com/ctstaple/ctstaple/internal/test/testenv"
)

type vector struct {
	File                            string
	Size1, Size2, LeafIdx, TreeSize uint64
	Root1, Root2, Root, LeafHash    []byte
	Proof                           [][]byte
	WantErr                         bool
}

func TestMerkleVectors(t *testing.T) {
	// Our hashes are arrays, so one of another length cannot even be passed. It is mapped to one
	// that equals only itself in the same role.
	fit := func(role string, b []byte) [32]byte {
		if len(b) == 32 {
			return [32]byte(b)
		}
		return sha256.Sum256(append([]byte(role), b...))
	}
	s := newSigner()
	for name, check := range map[string]func(vector, [][32]byte) error{
		"inclusion.json": func(v vector, p [][32]byte) error {
			return s.head(v.TreeSize, fit("root", v.Root)).VerifyInclusion(v.LeafIdx, fit("leaf", v.LeafHash), p)
		},
		"consistency.json": func(v vector, p [][32]byte) error {
			from, to := s.head(v.Size1, fit("root", v.Root1)), s.head(v.Size2, fit("root", v.Root2))
			// The vectors have no proof start from size 0, where VerifyExtension asks for none.
			if v.Size1 == 0 && !consistent(from.signed, to.signed, p) {
				return ErrWrongProof
			}
			return to.VerifyExtension(from, p)
		},
	} {
		var vectors []vector
		if err := json.Unmarshal(testenv.CorpusFile(t, "merkle", name), &vectors); err != nil || len(vectors) == 0 {
			t.Fatalf("%s: %d vectors, %v", name, len(vectors), err)
		}
		for _, v := range vectors {
			var p [][32]byte
			for _, h := range v.Proof {
				p = append(p, fit("node", h))
			}
			if err := check(v, p); (err != nil) != v.WantErr {
				t.Errorf("%s: got %v, want an error: %v", v.File, err, v.WantErr)
			}
		}
	}
}

func TestExtensionAtTheEdges(t *testing.T) {
	s := newSigner()
	empty, one := s.head(0, sha256.Sum256(nil)), s.head(1, [32]byte{1})
	otherSearchRoot := *one
	otherSearchRoot.signed.SearchRoot[0] = 1
	for name, tc := range map[string]struct {
		from, to *Head
		ok       bool
	}{
		"from the empty log":          {empty, one, true},
		"the empty log twice":         {empty, empty, true},
		"from a false empty root":     {s.head(0, [32]byte{1}), one, false},
		"backwards":                   {one, empty, false},
		"one size, two search roots":  {one, &otherSearchRoot, false},
		"the same roots in other log": {one, newSigner().head(1, [32]byte{1}), false},
	} {
		if err := tc.to.VerifyExtension(tc.from, nil); (err == nil) != tc.ok {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
