package crlwatch

import (
	"bytes"
	"crypto/rand"
	"crypto/x509"
	"math/big"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
)

func FuzzParseRecord(f *testing.F) {
	seed, err := record{signer: []byte("signer"), url: "http://ca.test/1.crl", delisted: []delistedSerial{{crl.SerialKey{1}, 7}, {crl.SerialKey{2}, 3}}}.bytes()
	if _, unread := parseRecord(seed); err != nil || unread != nil {
		f.Fatal(err, unread)
	}
	f.Add(seed)
	f.Add(seed[:len(seed)-1])
	f.Fuzz(func(t *testing.T, b []byte) {
		if r, err := parseRecord(b); err == nil {
			if again, err := r.bytes(); err != nil || !bytes.Equal(again, b) {
				t.Errorf("read %x and wrote %x, %v", b, again, err)
			}
		}
	})
}

func TestTheLongestDelistedAreForgottenFirst(t *testing.T) {
	ca, err := testca.New(time.Now)
	if err != nil {
		t.Fatal(err)
	}
	var h *keptList
	for serial := range int64(5) {
		at := time.Now().AddDate(0, 0, int(serial))
		der, err := x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
			Number: big.NewInt(serial), ThisUpdate: at, NextUpdate: at,
			RevokedCertificateEntries: []x509.RevocationListEntry{{SerialNumber: big.NewInt(serial), RevocationTime: at}},
		}, ca.Root, ca.RootKey)
		if err != nil {
			t.Fatal(err)
		}
		list, err := crl.Read(bytes.NewReader(der))
		if err != nil {
			t.Fatal(err)
		}
		h = merge(h, newKeptList(crl.Verified{List: list, Signer: ca.Root}, ""), 2)
	}
	for serial, want := range []bool{false, false, true, true, false} {
		if h.onceListed(crl.KeyOfSerial([]byte{byte(serial)})) != want {
			t.Errorf("serial %d: want %v", serial, want)
		}
	}
}
