package state

import (
	"slices"
	"testing"
	"unsafe"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
)

func filled(n int) *Memory {
	m := &Memory{published: newTables(nil)}
	for range n {
		m.published.rows.Append(row{})
		m.published.entries.Append(entryRow{})
	}
	return m
}

func TestScanReadsEveryRowOnce(t *testing.T) {
	const n = 2*scanStep + 1
	got := slices.Collect(filled(n).MayHaveFingerprint(entry.Digest{}))
	for i, index := range got {
		if index != uint64(n-1-i) {
			t.Fatalf("result %d is entry %d", i, index)
		}
	}
	if len(got) != n {
		t.Errorf("got %d entries of %d", len(got), n)
	}
}

func TestFingerprintTakesNoMemory(t *testing.T) {
	if size := unsafe.Sizeof(entryRow{}); size != 24 {
		t.Errorf("an entry takes %d bytes", size)
	}
}

func BenchmarkScanOfAMillion(b *testing.B) {
	m := filled(1_000_000)
	for b.Loop() {
		for range m.WithSerial(crl.SerialKey{1}) {
			b.Fatal("a serial number matched")
		}
		for range m.MayHaveFingerprint(entry.Digest{1}) {
			b.Fatal("a fingerprint matched")
		}
	}
}
