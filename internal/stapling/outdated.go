package stapling

import (
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/logclient"
)

// Outdated reports whether the staples being served should give way to the latest, for a server
// that pays for each change. They should if a log's or a committee's staple has come, gone or
// changed its form, or if one has reached maxAge and there is a later one.
func Outdated(logs []*logclient.Client, served, latest [][]byte, maxAge time.Duration, now time.Time) bool {
	if len(served) != len(latest) {
		return true
	}
	givesWay := func(old, next *logclient.Proofs) bool {
		if old == nil || next == nil {
			return old != next
		}
		return (old.Presence == nil) != (next.Presence == nil) || now.Sub(old.Head.Time()) >= maxAge && Supersedes(next, old)
	}

	for _, client := range logs {
		old := savedStaples(client.Log(), served, now)
		next := savedStaples(client.Log(), latest, now)
		if givesWay(latestOf(old), latestOf(next)) {
			return true
		}
		for _, staple := range slices.Concat(old, next) {
			for _, c := range staple.Cosignatures {
				if givesWay(cosignedBy(c.Committee, old).Proofs, cosignedBy(c.Committee, next).Proofs) {
					return true
				}
			}
		}
	}
	return false
}
