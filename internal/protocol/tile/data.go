package tile

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
)

// MaxData bounds a data tile before compression, in bytes. An entry may hold a precertificate of
// 128 KiB twice, beside its extensions and its issuers' hashes.
const MaxData = FullWidth * (2*128<<10 + 2<<10)

// leafHeader starts every MerkleTreeLeaf: version 1, timestamped_entry. A data tile leaves it out.
const leafHeader = "\x00\x00"

// The LogEntryType of RFC 6962, section 3.1.
const (
	x509Entry    = 0
	precertEntry = 1
)

// An Entry is one entry of a data tile. The tree commits to its Leaf alone.
type Entry struct {
	Leaf    []byte         // the MerkleTreeLeaf, which get-entries calls leaf_input
	Precert []byte         // the precertificate as submitted, if the leaf is of one
	Issuers []entry.Digest // from the leaf's issuer to the root
}

// NewEntry returns the entry with the given MerkleTreeLeaf and extra data.
func NewEntry(leaf []byte, extra entry.Extra) Entry {
	e := Entry{Leaf: leaf, Precert: extra.Precert}
	for _, der := range extra.Issuers {
		e.Issuers = append(e.Issuers, sha256.Sum256(der))
	}
	return e
}

// Append adds e to a data tile, as a TileLeaf. e.Leaf must be a MerkleTreeLeaf.
func (e Entry) Append(data []byte) ([]byte, error) {
	b := cryptobyte.NewBuilder(data)
	b.AddBytes(e.Leaf[len(leafHeader):])
	if len(e.Precert) > 0 {
		b.AddUint24LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes(e.Precert) })
	}
	b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) {
		for _, digest := range e.Issuers {
			b.AddBytes(digest[:])
		}
	})
	return b.Bytes()
}

// Extra returns the extra_data that get-entries gives for e. It asks issuer for each certificate
// of the chain, and checks what it gets against the hash.
func (e Entry) Extra(issuer func(entry.Digest) ([]byte, error)) ([]byte, error) {
	extra := entry.Extra{Precert: e.Precert}
	for _, digest := range e.Issuers {
		der, err := issuer(digest)
		if err != nil {
			return nil, fmt.Errorf("issuer %x: %w", digest, err)
		}
		if sha256.Sum256(der) != digest {
			return nil, fmt.Errorf("what came as issuer %x has another hash", digest)
		}
		extra.Issuers = append(extra.Issuers, der)
	}
	return extra.Bytes()
}

// ParseData reads a data tile of exactly width entries. Their precertificates share memory with data.
//
// It reads a leaf only as far as RFC 6962 frames it. A leaf that breaks this log's further rules
// must get through, so that a monitor can hash it and hold it against the log.
func ParseData(data []byte, width int) ([]Entry, error) {
	if width < 1 || width > FullWidth {
		return nil, fmt.Errorf("no tile has %d entries", width)
	}

	s := cryptobyte.String(data)
	entries := make([]Entry, width)
	for i := range entries {
		if s.Empty() {
			return nil, fmt.Errorf("the data tile has %d entries, not %d", i, width)
		}
		if err := entries[i].read(&s); err != nil {
			return nil, fmt.Errorf("entry %d of the data tile: %w", i, err)
		}
	}
	if !s.Empty() {
		return nil, fmt.Errorf("the data tile has %d bytes after its %d entries", len(s), width)
	}
	return entries, nil
}

func (e *Entry) read(s *cryptobyte.String) error {
	start := *s
	precert, ok := skipTimestampedEntry(s)
	if !ok {
		return errors.New("its leaf is not an RFC 6962 TimestampedEntry")
	}
	e.Leaf = slices.Concat([]byte(leafHeader), start[:len(start)-len(*s)])

	if precert {
		ok = s.ReadUint24LengthPrefixed((*cryptobyte.String)(&e.Precert))
		if !ok || len(e.Precert) == 0 {
			return errors.New("its precertificate is missing or cut short")
		}
	}

	var chain cryptobyte.String
	if !s.ReadUint16LengthPrefixed(&chain) || len(chain)%sha256.Size != 0 {
		return errors.New("its chain is not a list of SHA-256 hashes")
	}
	for digest := range slices.Chunk(chain, sha256.Size) {
		e.Issuers = append(e.Issuers, entry.Digest(digest))
	}
	return nil
}

func skipTimestampedEntry(s *cryptobyte.String) (precert, ok bool) {
	const timestampSize = 8
	var kind uint16
	if !s.Skip(timestampSize) || !s.ReadUint16(&kind) || kind != x509Entry && kind != precertEntry {
		return false, false
	}
	precert = kind == precertEntry
	if precert && !s.Skip(sha256.Size) { // issuer_key_hash
		return false, false
	}
	var der, extensions cryptobyte.String
	return precert, s.ReadUint24LengthPrefixed(&der) && s.ReadUint16LengthPrefixed(&extensions)
}
