package crl

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"fmt"
	"hash"
	"io"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

const (
	tagInteger         = 0x02
	tagBitString       = 0x03
	tagUTCTime         = 0x17
	tagGeneralizedTime = 0x18
	tagSequence        = 0x30
	tagExtensions      = 0xa0
)

// Read reads the one list in r, in any form that [Split] takes, and keeps 16 bytes for each revoked serial number.
// It fails with [ErrMalformed], [ErrTooLarge] or an error of r. A list that is well-formed but cannot be used is
// refused later, by [List.Verify].
func Read(r io.Reader) (list *List, err error) {
	err = Split(r, func(der io.Reader) (err error) {
		if list != nil {
			return malformed("there is a second list where one was expected")
		}
		list, err = readDER(der)
		return err
	})
	if err != nil {
		return nil, err
	}
	return list, nil
}

func readDER(der io.Reader) (*List, error) {
	whole := sha256.New()
	p := parser{in: bufio.NewReaderSize(io.TeeReader(der, whole), maxField), list: new(List)}
	if err := p.certificateList(); err != nil {
		return nil, err
	}
	l := p.list
	l.Size = p.pos
	whole.Sum(l.Hash[:0])
	slices.SortFunc(l.revoked, compareKeys)
	l.revoked = slices.Compact(l.revoked)
	switch {
	case l.scope.onlyAttribute:
		// Their serial numbers need not differ from those of public-key certificates.
		l.refuse(fmt.Errorf("%w: it lists attribute certificates only", ErrScope))
	case l.delegated && !l.scope.indirect:
		l.refuse(fmt.Errorf("%w: an entry has a certificateIssuer, but the list is not marked indirect", ErrIndirect))
	}
	return l, nil
}

func (l *List) refuse(why error) {
	if l.unusable == nil {
		l.unusable = why
	}
}

// parser walks the outer structure as a stream, and hands each bounded field to cryptobyte.
type parser struct {
	in          *bufio.Reader
	pos         int64
	signed      io.Writer // receives what is consumed of the TBSCertList
	list        *List
	otherIssuer bool // the entries now being read belong to another issuer
}

// at reports whether an element with the tag comes next, before the offset end.
func (p *parser) at(tag byte, end int64) (bool, error) {
	if p.pos >= end {
		return false, nil
	}
	h, err := peekHeader(p.in)
	return h.tag == tag, err
}

func (p *parser) expect(tag byte, end int64, what string) (header, error) {
	if p.pos >= end {
		return header{}, malformed("missing " + what)
	}
	h, err := peekHeader(p.in)
	if err == nil && (h.tag != tag || p.pos+h.total() > end) {
		err = malformed("bad " + what)
	}
	return h, err
}

// take consumes n bytes, which stay valid until the next read.
func (p *parser) take(n int) ([]byte, error) {
	b, err := p.in.Peek(n)
	if err != nil {
		return nil, cutShort(err)
	}
	if p.signed != nil {
		_, _ = p.signed.Write(b) // a hash or a buffer
	}
	p.pos += int64(n)
	_, err = p.in.Discard(n)
	return b, err
}

// enter steps into a SEQUENCE and returns the offset at which it ends.
func (p *parser) enter(end int64, what string) (int64, error) {
	h, err := p.expect(tagSequence, end, what)
	if err != nil {
		return 0, err
	}
	_, err = p.take(h.size)
	return p.pos + h.length, err
}

// field consumes an element and returns its content, which stays valid until the next read.
func (p *parser) field(tag byte, end int64, what string) (cryptobyte.String, error) {
	h, err := p.expect(tag, end, what)
	if err != nil {
		return nil, err
	}
	if h.total() > maxField {
		return nil, fmt.Errorf("%w: its %s has %d bytes and the limit is %d", ErrTooLarge, what, h.total(), maxField)
	}
	b, err := p.take(int(h.total()))
	if err != nil {
		return nil, err
	}
	return b[h.size:], nil
}

func (p *parser) certificateList() error {
	end, err := p.enter(MaxSize, "outer SEQUENCE")
	if err != nil {
		return err
	}
	inner, err := p.tbsCertList(end)
	if err != nil {
		return err
	}
	outer, err := p.field(tagSequence, end, "signature algorithm")
	if err != nil {
		return err
	}
	if !bytes.Equal(inner, outer) {
		return malformed("its two signature algorithms differ")
	}
	bits, err := p.field(tagBitString, end, "signature")
	if err != nil {
		return err
	}
	if len(bits) == 0 || p.pos != end {
		return malformed("bad signature")
	}
	// A signature that is not whole octets is left empty, to fail like any other wrong one.
	if bits[0] == 0 {
		p.list.signature.value = slices.Clone(bits[1:])
	}
	return nil
}

// tbsCertList reads the signed part and returns the algorithm identifier in it.
func (p *parser) tbsCertList(end int64) (algorithm []byte, err error) {
	// The hash function is named only after the first bytes that it covers.
	var kept bytes.Buffer
	p.signed = &kept
	start := p.pos
	end, err = p.enter(end, "TBSCertList")
	if err != nil {
		return nil, err
	}
	if err := p.version(end); err != nil {
		return nil, err
	}
	algorithm, err = p.field(tagSequence, end, "signature algorithm (is it a certificate?)")
	if err != nil {
		return nil, err
	}
	algorithm = slices.Clone(algorithm)
	sig := &p.list.signature
	*sig = parseAlgorithm(algorithm)
	var digest hash.Hash
	switch {
	case sig.unsupported != nil:
		p.signed = nil
	case sig.scheme != schemeEd25519:
		digest = sig.hash.New()
		digest.Write(kept.Bytes())
		p.signed = digest
	case end-start > MaxEd25519Size:
		return nil, fmt.Errorf("%w: the limit for one signed with Ed25519 is %d MiB", ErrTooLarge, MaxEd25519Size>>20)
	}
	if err := p.body(end); err != nil {
		return nil, err
	}
	p.signed = nil
	sig.message = kept.Bytes()
	if digest != nil {
		sig.message = digest.Sum(nil)
	}
	return algorithm, nil
}

func (p *parser) version(end int64) error {
	if present, err := p.at(tagInteger, end); err != nil || !present {
		return err
	}
	v, err := p.field(tagInteger, end, "version")
	if err == nil && (len(v) != 1 || v[0] > 1) {
		err = malformed("its version is neither 1 nor 2")
	}
	return err
}

// body reads the TBSCertList from the issuer on.
func (p *parser) body(end int64) error {
	l := p.list
	issuer, err := p.field(tagSequence, end, "issuer")
	if err != nil {
		return err
	}
	l.RawIssuer = wrap(asn1.SEQUENCE, issuer)
	l.issuer = NameOf(l.RawIssuer)
	l.ThisUpdate, err = p.optionalTime(end, "thisUpdate")
	if err != nil {
		return err
	}
	if l.ThisUpdate.IsZero() {
		return malformed("missing thisUpdate")
	}
	l.NextUpdate, err = p.optionalTime(end, "nextUpdate")
	if err != nil {
		return err
	}
	if err := p.entries(end); err != nil || p.pos == end {
		return err
	}
	extensions, err := p.field(tagExtensions, end, "extension list")
	if err != nil {
		return err
	}
	if p.pos != end {
		return malformed("data follows the extensions")
	}
	return l.parseExtensions(slices.Clone(extensions))
}

func (p *parser) optionalTime(end int64, what string) (t time.Time, err error) {
	if p.pos == end {
		return t, nil
	}
	h, err := peekHeader(p.in)
	if err != nil || h.tag != tagUTCTime && h.tag != tagGeneralizedTime {
		return t, err
	}
	content, err := p.field(h.tag, end, what)
	if err != nil {
		return t, err
	}
	utc := cryptobyte.String(wrap(asn1.Tag(h.tag), content))
	generalized := utc
	// The zero time must go on meaning "absent".
	if !utc.ReadASN1UTCTime(&t) && !generalized.ReadASN1GeneralizedTime(&t) || t.IsZero() {
		return t, malformed("bad " + what)
	}
	return t.UTC(), nil
}

func (p *parser) entries(end int64) error {
	present, err := p.at(tagSequence, end)
	if err != nil || !present {
		return err
	}
	end, err = p.enter(end, "list of entries")
	if err != nil {
		return err
	}
	l := p.list
	for start := p.pos; p.pos < end; l.Entries++ {
		entry, err := p.field(tagSequence, end, "entry")
		if err != nil {
			return err
		}
		serial, revokes, ok := p.entry(entry)
		if !ok {
			return malformed(fmt.Sprintf("bad entry number %d", l.Entries+1))
		}
		if !revokes {
			continue
		}
		if len(l.revoked) == cap(l.revoked) {
			l.revoked = grow(l.revoked, p.pos-start, end-p.pos)
		}
		// A serial number padded against the rules is still the same number.
		l.revoked = append(l.revoked, KeyOfSerial(trimInteger(serial)))
	}
	return nil
}

// grow makes room for the keys that the bytes left should hold, going by the bytes read. It gets there in steps of
// at most eightfold, so that a false length reserves little and the last copy is a small one.
func grow(keys []SerialKey, read, left int64) []SerialKey {
	have := int64(len(keys)) + 1
	want := have + have*left/read*33/32
	for want > 8*have+8 {
		want = want/8 + 1
	}
	return append(make([]SerialKey, 0, max(want, have+have/8)), keys...)
}

// entry parses one entry, and reports whether it revokes a certificate of the list's own issuer.
func (p *parser) entry(s cryptobyte.String) (serial []byte, revokes, ok bool) {
	var date, extensions cryptobyte.String
	var tag asn1.Tag
	// The date decides nothing, so only its shape is checked.
	if !s.ReadASN1Bytes(&serial, asn1.INTEGER) || len(serial) == 0 ||
		!s.ReadAnyASN1(&date, &tag) || tag != asn1.UTCTime && tag != asn1.GeneralizedTime || len(date) < len("YYMMDDhhmmZ") ||
		!s.ReadOptionalASN1(&extensions, nil, asn1.SEQUENCE) || !s.Empty() {
		return nil, false, false
	}
	removed, ok := p.entryExtensions(extensions)
	p.list.foreign = p.list.foreign || p.otherIssuer
	return serial, !removed && !p.otherIssuer, ok
}

func wrap(tag asn1.Tag, content []byte) []byte {
	var b cryptobyte.Builder
	b.AddASN1(tag, func(b *cryptobyte.Builder) { b.AddBytes(content) })
	return b.BytesOrPanic()
}
