package logdir

import (
	"crypto/x509"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
	"github.com/ctstaple/ctstaple/proof"
)

// anchored returns a log and its record after heads of sizes 1 to 3, with a restart between each.
func anchored(tb testing.TB) (*proof.Log, []byte) {
	check := func(err error) {
		tb.Helper()
		if err != nil {
			tb.Fatal(err)
		}
	}
	ca, err := testca.New(time.Now)
	check(err)
	dir := Dir(tb.TempDir())
	identity, err := dir.Init("https://log.example", []*x509.Certificate{ca.Root}, time.Hour)
	check(err)
	keys, err := dir.Keys()
	check(err)
	for size := range uint64(3) {
		head := proof.SignedHead{Log: identity.ID().Hint(), Size: size + 1, Time: time.UnixMilli(1), Accumulator: accumulator.NewSet(keys.Accumulator).Value()}
		body := head.Bytes()[:proof.SignedHeadSize-len(head.Signature)]
		head.Signature, err = signed.Sign(keys.Signing, signed.Head.Message(identity.ID(), identity.AccumulatorKey(), body))
		check(err)
		anchor := NewAnchor(dir.AnchorFile(), identity)
		_, err = anchor.Load()
		check(err)
		check(anchor.Save(head))
	}
	data, err := os.ReadFile(dir.AnchorFile())
	check(err)
	return identity, data
}

func loadSizes(t *testing.T, identity *proof.Log, data []byte) (sizes []uint64, _ error) {
	path := filepath.Join(t.TempDir(), "last-head")
	if err := os.WriteFile(path, data, 0o644); err != nil {
		t.Fatal(err)
	}
	heads, err := NewAnchor(path, identity).Load()
	for _, head := range heads {
		sizes = append(sizes, head.Size)
	}
	return sizes, err
}

func TestAnchor(t *testing.T) {
	identity, data := anchored(t)
	_, foreign := anchored(t)
	torn := slices.Clone(data)
	torn[100] ^= 1
	for name, c := range map[string]struct {
		data []byte
		want []uint64
	}{
		"whole":      {data: data, want: []uint64{3, 2}},
		"torn write": {data: torn, want: []uint64{2}},
		"empty":      {}, "another log's": {data: foreign}, "too long": {data: append(slices.Clone(data), 0)},
	} {
		if got, err := loadSizes(t, identity, c.data); !slices.Equal(got, c.want) || (err != nil) != (c.want == nil) {
			t.Errorf("%s: sizes %v, %v; want %v", name, got, err, c.want)
		}
	}
}

// A file that is there never reads as no record, nor as a head that the log did not sign.
func FuzzAnchor(f *testing.F) {
	identity, data := anchored(f)
	f.Add(uint16(0), []byte{}, uint16(len(data)))
	f.Add(uint16(slotSize+10), []byte{9}, uint16(slotSize+proof.SignedHeadSize))
	f.Fuzz(func(t *testing.T, at uint16, patch []byte, length uint16) {
		spoiled := slices.Clone(data)
		copy(spoiled[int(at)%len(data):], patch)
		sizes, err := loadSizes(t, identity, spoiled[:min(int(length), len(data))])
		if (err == nil) == (len(sizes) == 0) || slices.ContainsFunc(sizes, func(n uint64) bool { return n != 2 && n != 3 }) {
			t.Errorf("sizes %v, %v", sizes, err)
		}
	})
}
