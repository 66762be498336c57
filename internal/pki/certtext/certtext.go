// Package certtext describes certificates to people. Anyone can get any text into a certificate,
// so all of it is made printable first.
package certtext

import (
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/ctstaple/ctstaple/internal/scheme/tbs"
)

// A Summary is what a person needs to recognise a certificate.
type Summary struct {
	Names     []string  `json:"names"`
	Issuer    string    `json:"issuer"`
	Serial    string    `json:"serial"`
	NotBefore time.Time `json:"not_before"`
	NotAfter  time.Time `json:"not_after"`
	Key       string    `json:"key"`
	KeySHA256 string    `json:"key_sha256"` // of the SubjectPublicKeyInfo
}

// writable returns the nearest time in UTC that has a year of four digits, as JSON demands. A
// certificate can give a date just outside those years, by way of a time zone.
func writable(t time.Time) time.Time {
	t = t.UTC()
	switch {
	case t.Year() < 0:
		return time.Date(0, time.January, 1, 0, 0, 0, 0, time.UTC)
	case t.Year() > 9999:
		return time.Date(9999, time.December, 31, 23, 59, 59, 0, time.UTC)
	}
	return t
}

// Summarize describes cert, with its names as the log indexes them.
func Summarize(cert *x509.Certificate) Summary {
	s := Summary{
		Issuer:    Printable(cert.Issuer.String()),
		Serial:    cert.SerialNumber.Text(16),
		NotBefore: writable(cert.NotBefore),
		NotAfter:  writable(cert.NotAfter),
		Key:       cert.PublicKeyAlgorithm.String(),
		KeySHA256: fmt.Sprintf("%x", sha256.Sum256(cert.RawSubjectPublicKeyInfo)),
	}
	switch key := cert.PublicKey.(type) {
	case *rsa.PublicKey:
		s.Key += " " + strconv.Itoa(key.N.BitLen())
	case *ecdsa.PublicKey:
		s.Key += " " + key.Params().Name
	case nil:
		s.Key = "unknown algorithm"
	}

	facts, err := tbs.Parse(cert.RawTBSCertificate)
	if err != nil { // no log would index this certificate, so its subject stands in for its names
		s.Names = []string{Printable(cert.Subject.String())}
		return s
	}
	for _, name := range facts.Names {
		s.Names = append(s.Names, name.String())
	}
	return s
}

// Title names the certificate in a few words.
func (s Summary) Title() string {
	if len(s.Names) > 1 {
		return fmt.Sprintf("%s (and %d more)", s.Names[0], len(s.Names)-1)
	}
	return s.Names[0]
}

// Printable escapes control characters, invisible formatting and invalid UTF-8.
func Printable(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if r != utf8.RuneError && strconv.IsPrint(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteToASCII(s[:size]), `"`))
		}
		s = s[size:]
	}
	return b.String()
}
