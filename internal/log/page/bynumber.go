package page

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"math/big"
	"slices"
	"strings"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/proof"
)

const maxDigits = 160

// A number is the hexadecimal digits of a serial number or a hash, perhaps after a minus sign.
type number struct {
	digits       string
	maybeDecimal bool
}

// parseNumber reads a number as OpenSSL, browsers and Windows print one.
func parseNumber(typed string) (number, bool) {
	text := strings.ToLower(strings.TrimSpace(typed))
	for _, label := range []string{"serial=", "sha256 fingerprint="} {
		text = strings.TrimPrefix(text, label)
	}
	// Windows starts what is copied from its dialog with a left-to-right mark.
	digits := strings.NewReplacer(":", "", " ", "", "\u200e", "").Replace(strings.TrimPrefix(text, "0x"))
	unsigned := strings.TrimPrefix(digits, "-")
	if unsigned == "" || len(digits) > maxDigits || strings.Trim(unsigned, "0123456789abcdef") != "" {
		return number{}, false
	}
	return number{digits: digits, maybeDecimal: digits == typed && strings.Trim(unsigned, "0123456789") == ""}, true
}

func (n number) digest() (entry.Digest, bool) {
	b, err := hex.DecodeString(n.digits)
	if err != nil || len(b) != sha256.Size {
		return entry.Digest{}, false
	}
	return entry.Digest(b), true
}

// serials returns the values that n may stand for.
func (n number) serials() []*big.Int {
	asHex, _ := new(big.Int).SetString(n.digits, 16)
	if asDecimal, ok := new(big.Int).SetString(n.digits, 10); ok && n.maybeDecimal && asDecimal.Cmp(asHex) != 0 {
		return []*big.Int{asHex, asDecimal}
	}
	return []*big.Int{asHex}
}

// describe heads a search that found nothing.
func (n number) describe() string {
	const sha1Digits = 40
	if _, ok := n.digest(); ok {
		return "SHA-256 " + n.digits
	}
	if len(n.digits) == sha1Digits {
		return "Serial number " + n.digits + " (a fingerprint must be SHA-256, not SHA-1)"
	}
	return "Serial number " + n.digits
}

// A reading is one thing that a number may be, with the certificates that it then finds.
type reading struct {
	title string
	ids   []proof.CertID
}

// findNumber returns a section for each reading of n that finds a certificate.
func (p *Page) findNumber(ctx context.Context, n number) ([]section, error) {
	readings, err := p.digestReadings(ctx, n)
	if err != nil {
		return nil, err
	}
	for _, serial := range n.serials() {
		readings = append(readings, reading{title: "Serial number " + serial.Text(16), ids: p.withSerial(serial)})
	}

	var sections []section
	for _, r := range readings {
		if len(r.ids) == 0 {
			continue
		}
		s := section{Title: r.title, Cut: len(r.ids) > rowsPerPage}
		for _, id := range r.ids[:min(len(r.ids), rowsPerPage)] {
			history := p.log.History(id)
			if len(history) == 0 { // the cache is being rebuilt
				continue
			}
			_, summary, err := p.entry(ctx, history[0])
			if err != nil {
				return nil, err
			}
			s.Rows = append(s.Rows, row{ID: id, Status: p.log.Status(id), Name: summary.Names[0], Cert: summary})
		}
		sections = append(sections, s)
	}
	return sections, nil
}

// digestReadings tries n as each of the three hashes that the page and the commands print.
func (p *Page) digestReadings(ctx context.Context, n number) ([]reading, error) {
	digest, ok := n.digest()
	if !ok {
		return nil, nil
	}
	byFingerprint, err := p.withFingerprint(ctx, digest)
	if err != nil {
		return nil, err
	}
	byKey, err := p.log.WithKey(digest, rowsPerPage+1)
	if err != nil {
		return nil, err
	}
	byID := slices.DeleteFunc([]proof.CertID{digest}, func(id proof.CertID) bool { return p.log.Status(id) == proof.Unknown })

	return []reading{
		{title: "Fingerprint " + n.digits, ids: byFingerprint},
		{title: "Key " + n.digits, ids: byKey},
		{title: "ID " + n.digits, ids: byID},
	}, nil
}

func (p *Page) withFingerprint(ctx context.Context, digest entry.Digest) ([]proof.CertID, error) {
	for index := range p.log.MayHaveFingerprint(digest) {
		entries, err := p.log.Entries(ctx, index, 1)
		if err != nil {
			return nil, err
		}
		if fingerprint(entries[0]) == digest {
			return []proof.CertID{entries[0].ID}, nil
		}
	}
	return nil, nil
}

func (p *Page) withSerial(serial *big.Int) (ids []proof.CertID) {
	for id := range p.log.WithSerial(crl.KeyOf(&x509.Certificate{SerialNumber: serial})) {
		ids = append(ids, id)
		if len(ids) > rowsPerPage {
			break
		}
	}
	return ids
}
