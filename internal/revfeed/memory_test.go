package revfeed

import (
	"encoding/binary"
	"runtime"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/proof"
)

func numberedID(n int) (id proof.CertID) {
	binary.BigEndian.PutUint64(id[:], uint64(n))
	return id
}

func numberedIDs(from, to int) (ids []proof.CertID) {
	for n := from; n < to; n++ {
		ids = append(ids, numberedID(n))
	}
	return ids
}

func liveHeap() int64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestMemoryOfARevocationIsSmallAndIsGivenBack(t *testing.T) {
	const count = 3<<15 + 1 // the index has just doubled, so this is the worst case
	now := time.Now()
	m := &memory{retention: time.Hour, limit: maxRemembered}
	before := liveHeap()
	m.add(numberedIDs(0, count), now)
	if each := (liveHeap() - before) / count; each > 64 {
		t.Errorf("%d bytes for each", each)
	}
	if !m.has(numberedID(0)) || !m.has(numberedID(count-1)) || m.has(numberedID(count)) {
		t.Error("it does not hold exactly what was added")
	}

	if err := m.forget(now.Add(time.Hour + time.Second)); err != nil {
		t.Fatal(err)
	}
	if each := (liveHeap() - before) / count; each > 1 {
		t.Errorf("%d bytes for each are left", each)
	}
	runtime.KeepAlive(m)
}

func TestOverflowForgetsTheOldestAndDoesNotVouchForThem(t *testing.T) {
	start := time.Now()
	m := &memory{retention: time.Hour, limit: 10}
	m.beginRun(period{after: start, through: start.Add(time.Minute)})
	m.add(numberedIDs(0, 10), start.Add(time.Second))
	if err := m.forget(start); err != nil {
		t.Fatal(err)
	}
	m.add(numberedIDs(10, 12), start.Add(2*time.Second))
	if err := m.forget(start); err == nil {
		t.Error("no error")
	}
	if m.has(numberedID(0)) || !m.has(numberedID(11)) {
		t.Error("it did not forget the oldest")
	}
	if _, ok := m.unrevokedThrough(numberedID(0), start); ok {
		t.Error("it vouches for what it forgot")
	}
}
