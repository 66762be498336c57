package tile_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/tile"
)

func TestPathsAndRanges(t *testing.T) {
	for _, c := range []struct {
		path       string
		tile       tile.Tile
		start, end uint64
	}{
		{"/tile/0/000", tile.Tile{Level: 0, Index: 0, Width: 256}, 0, 256},
		{"/tile/data/273.p/112", tile.Tile{Level: tile.DataLevel, Index: 273, Width: 112}, 69888, 70000},
		{"/tile/1/001.p/17", tile.Tile{Level: 1, Index: 1, Width: 17}, 65536, 69888},
		{"/tile/2/000.p/1", tile.Tile{Level: 2, Index: 0, Width: 1}, 0, 65536},
		{"/tile/data/x001/x234/067", tile.Tile{Level: tile.DataLevel, Index: 1234067, Width: 256}, 315921152, 315921408},
		{"/tile/0/x004/x294/x967/295", tile.Tile{Level: 0, Index: 1<<32 - 1, Width: 256}, 1<<40 - 256, 1 << 40},
		{"/tile/5/000.p/1", tile.Tile{Level: 5, Index: 0, Width: 1}, 0, 1 << 40},
	} {
		got, err := tile.ParsePath(c.path)
		if err != nil || got != c.tile || got.Path() != c.path || got.Start() != c.start || got.End() != c.end {
			t.Errorf("%s is %+v at %s, from %d to %d (%v)", c.path, got, got.Path(), got.Start(), got.End(), err)
		}
	}
}

func TestATileHasOneSpelling(t *testing.T) {
	for _, path := range []string{
		"", "0/000", "tile/0/000", "/tile/", "/tile/0", "/tile/0/", "/tile/0/0", "/tile/0/0000", "/tile/00/000", "/tile/+0/000",
		"/tile/-1/000", "/tile/6/000", "/tile/entries/000", "/tile/8/0/000", "/tile/0/x000/001", "/tile/0/001/002", "/tile/0/x001",
		"/tile/0/000/", "/tile/0/000.p", "/tile/0/000.p/0", "/tile/0/000.p/01", "/tile/0/000.p/256", "/tile/0.p/1", "/tile/data.p/1",
		"/tile/0/x004/x294/x967/296.p/1", "/tile/5/000.p/2", "/tile/4/001.p/1", "/tile/5/x065/536",
		"/tile/0/x072/x057/x594/x037/x927/936", "/tile/0/x018/x446/x744/x073/x709/x551/616",
	} {
		if got, err := tile.ParsePath(path); err == nil {
			t.Errorf("%q was read as %+v", path, got)
		}
	}
}

func TestDataAt(t *testing.T) {
	for want, c := range map[string]struct{ entry, size uint64 }{
		"/tile/data/000.p/1":   {0, 1},
		"/tile/data/000":       {255, 256},
		"/tile/data/001":       {256, 70000},
		"/tile/data/273.p/112": {69888, 70000},
	} {
		if got := tile.DataAt(c.entry, c.size).Path(); got != want {
			t.Errorf("entry %d of %d is in %s, want %s", c.entry, c.size, got, want)
		}
	}
}

func FuzzParsePath(f *testing.F) {
	f.Add("/tile/data/x001/234.p/5")
	f.Add("/tile/4/000")
	f.Fuzz(func(t *testing.T, path string) {
		got, err := tile.ParsePath(path)
		if err == nil && (got.Path() != path || got.Start() >= got.End() || got.End() > 1<<40) {
			t.Fatalf("%q was read as %+v", path, got)
		}
	})
}

func fromHex(tb testing.TB, text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		tb.Fatal(err)
	}
	return b
}

// sample returns a certificate's entry and a precertificate's, and their tile written out field by field.
func sample(tb testing.TB) (entries []tile.Entry, data []byte) {
	cert := "0000000000000001 0000 000002 c0c1 0001 ee"
	precert := "0000000000000002 0001" + strings.Repeat("11", 32) + "000001 b0 0000"
	issuer := sha256.Sum256([]byte("ca"))
	entries = []tile.Entry{
		tile.NewEntry(fromHex(tb, "0000"+cert), entry.Extra{}),
		tile.NewEntry(fromHex(tb, "0000"+precert), entry.Extra{Precert: []byte{0xd0, 0xd1}, Issuers: [][]byte{[]byte("ca")}}),
	}
	return entries, fromHex(tb, cert+"0000"+precert+"000002 d0d1 0020"+hex.EncodeToString(issuer[:]))
}

func encode(tb testing.TB, entries []tile.Entry) (data []byte) {
	for _, e := range entries {
		var err error
		data, err = e.Append(data)
		if err != nil {
			tb.Fatal(err)
		}
	}
	return data
}

func TestDataTileEncoding(t *testing.T) {
	entries, data := sample(t)
	if got := encode(t, entries); !bytes.Equal(got, data) {
		t.Errorf("wrote %x, want %x", got, data)
	}
	if got, err := tile.ParseData(data, 2); err != nil || !reflect.DeepEqual(got, entries) {
		t.Errorf("read %x (%v), want %x", got, err, entries)
	}
}

func TestMalformedDataTiles(t *testing.T) {
	_, data := sample(t)
	for n := range data {
		if _, err := tile.ParseData(data[:n], 2); err == nil {
			t.Errorf("the first %d bytes passed for the tile", n)
		}
	}
	for _, c := range []struct {
		data  []byte
		width int
		want  string
	}{
		{nil, 0, "no tile has 0 entries"},
		{data, 257, "no tile has 257 entries"},
		{data, 3, "has 2 entries, not 3"},
		{slices.Concat(data, []byte{0}), 2, "1 bytes after its 2 entries"},
		{fromHex(t, "0000000000000001 0002 000001 c0 0000 0000"), 1, "TimestampedEntry"},
		{fromHex(t, "0000000000000001 0000 000001 c0 0000 0001 ff"), 1, "SHA-256 hashes"},
		{fromHex(t, "0000000000000001 0001"+strings.Repeat("11", 32)+"000001 b0 0000 000000 0000"), 1, "precertificate"},
	} {
		if _, err := tile.ParseData(c.data, c.width); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%x: got %v, want %q", c.data, err, c.want)
		}
	}
}

func TestExtraChecksItsIssuers(t *testing.T) {
	entries, _ := sample(t)
	answer := func(der string, err error) func(entry.Digest) ([]byte, error) {
		return func(entry.Digest) ([]byte, error) { return []byte(der), err }
	}
	want := fromHex(t, "000002 d0d1 000005 000002 6361")
	if got, err := entries[1].Extra(answer("ca", nil)); err != nil || !bytes.Equal(got, want) {
		t.Errorf("got %x (%v), want %x", got, err, want)
	}
	if _, err := entries[1].Extra(answer("another", nil)); err == nil {
		t.Error("an issuer with another hash was taken")
	}
	away := errors.New("away")
	if _, err := entries[1].Extra(answer("", away)); !errors.Is(err, away) {
		t.Errorf("got %v, want the cause", err)
	}
}

func FuzzParseData(f *testing.F) {
	_, data := sample(f)
	f.Add(data, 2)
	f.Fuzz(func(t *testing.T, data []byte, width int) {
		entries, err := tile.ParseData(data, width)
		if err == nil && (len(entries) != width || !bytes.Equal(encode(t, entries), data)) {
			t.Fatalf("%x was read as %x", data, entries)
		}
	})
}
