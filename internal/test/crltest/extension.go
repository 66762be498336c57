package crltest

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
)

// WithExtension adds the extension 2.5.29.last to a list.
func WithExtension(last int, critical bool, value []byte) func(*x509.RevocationList) {
	return func(l *x509.RevocationList) {
		l.ExtraExtensions = append(l.ExtraExtensions, pkix.Extension{Id: asn1.ObjectIdentifier{2, 5, 29, last}, Critical: critical, Value: value})
	}
}

// PointName is a SEQUENCE that holds a DistributionPointName with one short URL.
func PointName(url string) []byte {
	b := []byte(url)
	for _, tag := range []byte{0x86, 0xa0, 0xa0, 0x30} {
		b = append([]byte{tag, byte(len(b))}, b...)
	}
	return b
}

// Shard gives a list an issuing distribution point, and so a series of its own.
func Shard(url string) func(*x509.RevocationList) { return WithExtension(28, true, PointName(url)) }
