package crl

import (
	"bytes"
	"encoding/binary"
	"os"
	"path/filepath"
	"runtime"
	"runtime/metrics"
	"testing"
	"time"

	"golang.org/x/crypto/cryptobyte/asn1"
)

// writeLargeList writes 100 MB of entries with 16-byte serial numbers, as DER and as PEM.
func writeLargeList(b *testing.B, ca testCA) (dir string, entries int) {
	one := seq(el(asn1.INTEGER, bytes.Repeat([]byte{1}, 16)), hours(-2))
	entries = 100_000_000 / len(one)
	all := bytes.Repeat(one, entries)
	for i := range entries {
		binary.BigEndian.PutUint64(all[i*len(one)+8:], uint64(i))
	}
	der := ca.der(spec{entries: [][]byte{all}})
	dir = b.TempDir()
	for name, data := range map[string][]byte{"DER": der, "PEM": []byte(toPEM(der))} {
		if err := os.WriteFile(filepath.Join(dir, name), data, 0o600); err != nil {
			b.Fatal(err)
		}
	}
	return dir, entries
}

// peakHeap samples the heap, garbage included, while f runs.
func peakHeap(f func()) (peak uint64) {
	runtime.GC()
	done := make(chan struct{})
	go func() {
		defer close(done)
		f()
	}()
	sample := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	for {
		metrics.Read(sample)
		peak = max(peak, sample[0].Value.Uint64())
		select {
		case <-done:
			return peak
		case <-time.After(time.Millisecond):
		}
	}
}

func BenchmarkRead100MB(b *testing.B) {
	ca := newCA(newKey(), 0)
	dir, entries := writeLargeList(b, ca)
	for _, form := range []string{"DER", "PEM"} {
		b.Run(form, func(b *testing.B) {
			var peak uint64
			for b.Loop() {
				peak = max(peak, peakHeap(func() {
					f := must(os.Open(filepath.Join(dir, form)))
					defer f.Close()
					if n := len(must(must(Read(f)).Verify(ca.cert)).Revoked()); n != entries {
						b.Errorf("%d of %d entries", n, entries)
					}
				}))
			}
			b.ReportMetric(float64(peak)/1e6, "peak-heap-MB")
			b.ReportMetric(float64(entries), "entries")
		})
	}
}
