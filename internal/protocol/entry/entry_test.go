package entry

import (
	"bytes"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/proof"
)

func TestNoWayBackToCurrent(t *testing.T) {
	for event := Event(0); event <= KeyBlocked+1; event++ {
		for _, final := range []proof.Status{proof.Revoked, proof.Expired} {
			if after, _ := event.After(final); after != final {
				t.Errorf("%v takes %v to %v", event, final, after)
			}
		}
	}
}

func TestRecordChecksumCoversEveryByte(t *testing.T) {
	b := Record{Leaf: []byte("leaf"), Precert: []byte("pre"), Issuers: []Digest{{1}}}.Bytes()
	for i := range b {
		b[i] ^= 1
		if _, err := ParseRecord(b); err == nil {
			t.Errorf("accepted with byte %d changed", i)
		}
		b[i] ^= 1
	}
}

// Each format has one encoding: what parses is written back to the byte.
func FuzzRoundTrip(f *testing.F) {
	precert := &Leaf{Time: time.UnixMilli(1), Cert: Cert{true, Digest{1}, []byte("tbs")}, Index: 1 << 33, Event: Revoked, Authority: Digest{2}}
	must := func(b []byte, err error) []byte {
		if err != nil {
			panic(err)
		}
		return b
	}
	f.Add(precert.Bytes())
	f.Add((&Leaf{Time: time.UnixMilli(1), Cert: Cert{DER: []byte("der")}, Event: Issued}).Bytes())
	f.Add(Record{Leaf: precert.Bytes(), Issuers: []Digest{{1}}}.Bytes())
	f.Add(must(Extra{Precert: []byte("pre"), Issuers: [][]byte{{1}, {2}}}.Bytes()))
	f.Add(must(Authority{CRL: &CRLAuthority{Issuers: [][]byte{{1}}}}.Bytes()))
	f.Add(must(Authority{CRL: &CRLAuthority{Issuers: [][]byte{{1}}, Succession: [][]byte{{2}, {3}}}}.Bytes()))
	f.Add(must(Authority{Request: &proof.RevocationRequest{Reason: proof.Withdrawn, Signature: []byte{1}}}.Bytes()))
	f.Add(must((&SCT{LogID: make([]byte, 32), Extensions: precert.Extensions(), Signature: []byte{1}}).Bytes()))
	f.Fuzz(func(t *testing.T, b []byte) {
		var written [][]byte
		if leaf, err := ParseLeaf(b); err == nil {
			_, _ = leaf.Cert.Facts()
			written = append(written, leaf.Bytes())
		}
		if record, err := ParseRecord(b); err == nil {
			written = append(written, record.Bytes())
		}
		if extra, err := ParseExtra(precert, b); err == nil {
			written = append(written, must(extra.Bytes()))
		}
		if authority, err := ParseAuthority(b); err == nil {
			written = append(written, must(authority.Bytes()))
		}
		if sct, err := ParseSCT(b); err == nil {
			written = append(written, must(sct.Bytes()))
		}
		for _, again := range written {
			if !bytes.Equal(again, b) {
				t.Errorf("written back as %x", again)
			}
		}
	})
}
