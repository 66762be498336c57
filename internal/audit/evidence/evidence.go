// Package evidence is a file that shows, by a log's own signatures, that it broke the rules.
//
// Anyone can check a file, offline, and need not trust whoever made it. A file holds no text of the
// accuser's, and every byte that a verdict rests on is under a signature of the log or a hash that
// it signed. docs/monitoring.md has the format.
package evidence

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	// Version is that of the format, and of the rules that a log is held to.
	Version = 1

	// MaxSize bounds a file. The largest CRL fits, in base64.
	MaxSize = 192 << 20

	maxParts  = 1 << 13 // of the JSON: the most names of a certificate, with room to spare
	maxLeaves = 2
)

// A Kind is an accusation.
type Kind string

// The kinds.
const (
	ConflictingHeads   Kind = "conflicting-heads"
	Fork               Kind = "fork"
	BadHead            Kind = "bad-head"
	BadEntry           Kind = "bad-entry"
	BlockedKey         Kind = "blocked-key"
	SwappedCertificate Kind = "swapped-certificate"
	HiddenCertificate  Kind = "hidden-certificate"
	NoAuthority        Kind = "no-authority"
	ForgedCurrency     Kind = "forged-currency"
	ForgedAbsence      Kind = "forged-absence"
	BrokenSCT          Kind = "broken-sct"
)

// ErrNotShown means that a file does not show the misbehaviour that its Kind names.
var ErrNotShown = errors.New("the file does not show misbehaviour")

// A File is evidence, not yet checked. Which fields it needs depends on its Kind.
type File struct {
	Version int  `json:"version"`
	Kind    Kind `json:"kind"`

	Head  []byte `json:"head"`                 // what Leaves and Listing are proved under
	Other []byte `json:"other_head,omitempty"` // the head in dispute

	Leaves  []Leaf   `json:"leaves,omitempty"`
	Updates [][]byte `json:"updates,omitempty"` // proofs of update of the search tree
	Blobs   [][]byte `json:"blobs,omitempty"`
	Listing []byte   `json:"listing,omitempty"`
	Name    int      `json:"name,omitempty"` // which of a certificate's names Listing is for

	TBS           []byte `json:"tbs_certificate,omitempty"`
	IssuerKeyHash []byte `json:"issuer_key_hash,omitempty"`
	Witness       []byte `json:"witness,omitempty"` // under Other

	Promised  []byte `json:"promised_leaf,omitempty"` // what an SCT signs
	Signature []byte `json:"sct_signature,omitempty"`
}

// A Leaf is an entry with its audit path.
type Leaf struct {
	Index uint64   `json:"index"`
	Leaf  []byte   `json:"leaf_input"`
	Path  [][]byte `json:"audit_path"`
}

// Verify checks that the leaf is under head, and returns its path.
func (l Leaf) Verify(head *proof.Head) (proof.Inclusion, error) {
	path, err := api.ParseHashes(l.Path)
	if err != nil {
		return nil, err
	}
	return path, head.VerifyInclusion(l.Index, tlog.RecordHash(l.Leaf), path)
}

// Marshal returns the contents of the file.
func (f File) Marshal() ([]byte, error) {
	f.Version = Version
	data, err := json.MarshalIndent(f, "", "  ")
	return append(data, '\n'), err
}

// Parse reads a file of at most MaxSize bytes.
func Parse(data []byte) (File, error) {
	var f File
	// Commas are counted first, since each element of an array takes far more memory than its text.
	if len(data) > MaxSize || bytes.Count(data, []byte(",")) > maxParts {
		return f, fmt.Errorf("not an evidence file: it has more than %d bytes or %d parts", MaxSize, maxParts)
	}
	err := json.Unmarshal(data, &f)
	switch {
	case f.Version > Version:
		return File{}, fmt.Errorf("the evidence has version %d and this release reads version %d: upgrade ctstaple", f.Version, Version)
	case err != nil:
		return File{}, fmt.Errorf("not an evidence file: %w", err)
	case f.Version != Version || f.Kind.check() == nil:
		return File{}, errors.New(`not an evidence file: it needs a known "version" and "kind"`)
	}
	return f, nil
}
