package crlwatch_test

import (
	"bufio"
	"crypto"
	"crypto/rand"
	"crypto/sha256"
	"encoding/asn1"
	"encoding/binary"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"runtime/metrics"
	"slices"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/proof"
)

// largeList returns a list of 100 MB that ends with listed. It is built in a file, because
// crypto/x509 would need gigabytes.
func (s *scene) largeList(listed *crltest.Cert) io.Reader {
	const fillers = 100_000_000 / 35
	header := func(length int) []byte { return binary.BigEndian.AppendUint32([]byte{0x30, 0x84}, uint32(length)) }
	sequence := func(parts ...[]byte) []byte {
		return crltest.Must(asn1.Marshal(asn1.RawValue{Tag: asn1.TagSequence, IsCompound: true, Bytes: slices.Concat(parts...)}))
	}
	date := crltest.Must(asn1.Marshal(s.Now()))
	algorithm := sequence(crltest.Must(asn1.Marshal(asn1.ObjectIdentifier{1, 2, 840, 10045, 4, 3, 2})))
	filler := sequence([]byte{2, 16, 1}, make([]byte, 15), date)
	last := sequence(crltest.Must(asn1.Marshal(listed.Chain[0].SerialNumber)), date)
	entries := fillers*len(filler) + len(last)
	opening := slices.Concat(algorithm, s.ca.Chain[0].RawSubject, date, header(entries))

	file, hash := crltest.Must(os.Create(filepath.Join(s.tb.TempDir(), "large.crl"))), sha256.New()
	s.tb.Cleanup(func() { file.Close() })
	crltest.Must(file.Write(header(0)))
	signed := bufio.NewWriter(io.MultiWriter(file, hash))
	crltest.Must(signed.Write(append(header(len(opening)+entries), opening...)))
	for i := range uint32(fillers) {
		binary.BigEndian.PutUint32(filler[8:], i)
		crltest.Must(signed.Write(filler))
	}
	crltest.Must(signed.Write(last))
	check(s.tb, signed.Flush())
	signature := crltest.Must(s.ca.Key.Sign(rand.Reader, hash.Sum(nil), crypto.SHA256))
	crltest.Must(file.Write(append(algorithm, crltest.Must(asn1.Marshal(asn1.BitString{Bytes: signature, BitLength: 8 * len(signature)}))...)))
	size := crltest.Must(file.Seek(0, io.SeekCurrent))
	crltest.Must(file.WriteAt(header(int(size)-len(header(0))), 0))
	return io.NewSectionReader(file, 0, size)
}

// pushLarge pushes a large list, and asks for a staple's proofs again and again until it is applied.
func (s *scene) pushLarge(eachStaple func(took time.Duration)) (took time.Duration) {
	listed, good := s.ca.Issue("a.test"), s.ca.Issue("b.test")
	s.log.Admit(listed, good)
	list, done := s.largeList(listed), make(chan error, 1)
	runtime.GC()
	start := time.Now()
	go func() {
		_, err := s.log.API.PushCRL(s.tb.Context(), list, nil)
		done <- err
	}()
	for ; len(done) == 0; time.Sleep(5 * time.Millisecond) {
		asked := time.Now()
		if proofs, err := s.log.API.Proofs(s.tb.Context(), []proof.CertID{good.ID()}); err != nil || proofs.Proofs[0].Currency == nil {
			s.tb.Fatalf("no staple: %v", err)
		}
		eachStaple(time.Since(asked))
	}
	check(s.tb, <-done)
	s.log.Expect(proof.Revoked, listed)
	return time.Since(start)
}

func TestLargeList(t *testing.T) {
	testenv.NeedFull(t)
	s := newScene(t, crlwatch.Policy{})
	s.pushLarge(func(time.Duration) {})
	s.log.Restart()
	if got := s.health(); got.Serials != 2_857_143 {
		t.Errorf("got %+v", got)
	}
}

func BenchmarkLargeList(b *testing.B) {
	var took time.Duration
	var staples []time.Duration
	var peak uint64
	heap := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	for b.Loop() {
		took += newScene(b, crlwatch.Policy{}).pushLarge(func(took time.Duration) {
			metrics.Read(heap)
			staples, peak = append(staples, took), max(peak, heap[0].Value.Uint64())
		})
	}
	slices.Sort(staples)
	b.ReportMetric(float64(took)/float64(b.N), "ns/op")
	b.ReportMetric(float64(peak)/1e6, "peak-heap-MB")
	b.ReportMetric(staples[len(staples)/2].Seconds()*1e3, "median-staple-ms")
	b.ReportMetric(staples[len(staples)-1].Seconds()*1e3, "slowest-staple-ms")
}
