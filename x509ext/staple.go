// Package x509ext encodes staples, the proofs that a TLS peer sends with its certificate, and the
// two ways to carry them in a handshake. It checks only their form; package verifier checks the proofs.
//
// A staple is a core of [CoreSize] bytes followed by optional sections:
//
//	uint8   version = 1
//	opaque  signed_head[200]
//	opaque  currency[48]
//	repeated, in strictly rising order of type:
//	    uint8   type            1 is the proof of presence, 2 the cosignatures; readers skip the others
//	    opaque  data<1..2^16-1>
package x509ext

import (
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"

	"github.com/ctstaple/ctstaple/proof"
)

const (
	// CoreSize is the length of a compact staple with no cosignature, whatever the size of the log.
	CoreSize = 1 + proof.SignedHeadSize + len(proof.Currency{})

	// MaxSize is the length of the longest staple. It holds the proof of presence of a host whose
	// neighbours have logged names that differ from it at every bit of a whole label.
	MaxSize = 16 << 10

	// MaxStaples is the most staples that one handshake may carry.
	MaxStaples = 8

	version             = 1
	sectionPresence     = 1
	sectionCosignatures = 2
)

// A Staple is one log's proofs for one certificate, not yet checked.
type Staple struct {
	Head     proof.SignedHead
	Currency proof.Currency
	Presence proof.Presence // nil in a compact staple

	// Cosignatures has one for each committee that vouches for the certificate under Head.
	Cosignatures []proof.Cosignature
}

// Marshal encodes the staple. It fails only if its sections take it past [MaxSize].
func (s Staple) Marshal() ([]byte, error) {
	b := cryptobyte.NewBuilder(slices.Concat([]byte{version}, s.Head.Bytes(), s.Currency[:]))
	if len(s.Presence) > 0 {
		b.AddUint8(sectionPresence)
		b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes(s.Presence) })
	}
	if len(s.Cosignatures) > 0 {
		b.AddUint8(sectionCosignatures)
		b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) {
			for _, cosignature := range s.Cosignatures {
				b.AddBytes(cosignature.Bytes())
			}
		})
	}

	out, err := b.Bytes()
	switch {
	case err == nil && len(out) <= MaxSize:
		return out, nil
	case len(s.Cosignatures) > 0:
		return nil, fmt.Errorf("a proof of presence of %d bytes and %d cosignatures do not fit in a staple of %d",
			len(s.Presence), len(s.Cosignatures), MaxSize)
	}
	return nil, fmt.Errorf("a proof of presence of %d bytes does not fit in a staple of %d", len(s.Presence), MaxSize)
}

// Parse decodes a staple. The result shares memory with b. Errors wrap [proof.ErrMalformed].
func Parse(b []byte) (Staple, error) {
	switch {
	case len(b) > 0 && b[0] != version:
		return Staple{}, fmt.Errorf("%w: unknown staple version %d", proof.ErrMalformed, b[0])
	case len(b) < CoreSize || len(b) > MaxSize:
		return Staple{}, fmt.Errorf("%w: a staple has %d to %d bytes, not %d", proof.ErrMalformed, CoreSize, MaxSize, len(b))
	}
	head, err := proof.ParseSignedHead(b[1 : 1+proof.SignedHeadSize])
	if err != nil {
		return Staple{}, err
	}
	staple := Staple{Head: head, Currency: proof.Currency(b[1+proof.SignedHeadSize:])}

	var last uint8
	for sections := cryptobyte.String(b[CoreSize:]); !sections.Empty(); {
		var kind uint8
		var data cryptobyte.String
		if !sections.ReadUint8(&kind) || !sections.ReadUint16LengthPrefixed(&data) || data.Empty() || kind <= last {
			return Staple{}, fmt.Errorf("%w: a section of the staple is empty, cut short or out of order", proof.ErrMalformed)
		}
		last = kind
		switch kind {
		case sectionPresence:
			staple.Presence = proof.Presence(data)
		case sectionCosignatures:
			staple.Cosignatures = parseCosignatures(data)
		}
	}
	return staple, nil
}

// parseCosignatures returns none if the section is not a whole number of them. That is no error, so
// that a reader with no committee accepts exactly the staples that one which skips the section does.
func parseCosignatures(section []byte) []proof.Cosignature {
	var all []proof.Cosignature
	for encoded := range slices.Chunk(section, proof.CosignatureSize) {
		cosignature, err := proof.ParseCosignature(encoded)
		if err != nil {
			return nil
		}
		all = append(all, cosignature)
	}
	return all
}
