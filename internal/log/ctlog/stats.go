package ctlog

import (
	"slices"
	"sort"
	"time"

	"github.com/ctstaple/ctstaple/proof"
)

// Stats describes the published state. Nothing in it is a proof.
type Stats struct {
	Size                      uint64
	HeadTime                  time.Time
	Current, Revoked, Expired int
	Queued                    int // writes waiting
}

// Stats answers even when the log has halted.
func (l *Log) Stats() Stats {
	l.mu.RLock()
	defer l.mu.RUnlock()
	s := &l.published
	return Stats{s.size(), s.head.Time, s.counts[proof.Current], s.counts[proof.Revoked], s.counts[proof.Expired], len(l.writes) + len(l.urgent)}
}

// Status returns a certificate's status.
func (l *Log) Status(id proof.CertID) proof.Status {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if slot, ok := l.published.byID.Get(id); ok {
		return l.published.rows.At(slot).status
	}
	return proof.Unknown
}

// History returns the indexes of a certificate's entries, oldest first.
func (l *Log) History(id proof.CertID) (indexes []uint64) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if slot, ok := l.published.byID.Get(id); ok {
		indexes = l.published.history(slot)
	}
	slices.Reverse(indexes)
	return indexes
}

// SizeAt returns how many entries the log had at time t.
func (l *Log) SizeAt(t time.Time) uint64 {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return uint64(l.published.sizeAt(t))
}

func (s *state) sizeAt(t time.Time) int {
	return sort.Search(s.entries.Len(), func(i int) bool { return s.entries.At(i).time > t.UnixMilli() })
}
