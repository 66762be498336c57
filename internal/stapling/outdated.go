package stapling

import (
	"time"

	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/x509ext"
)

// Outdated reports whether the staples being served should give way to the latest, for a server
// that pays for each change. They should if a log's staple has come, gone or changed its form, or if
// one has reached maxAge and there is a later one.
func Outdated(logs []*logclient.Client, served, latest [][]byte, maxAge time.Duration, now time.Time) bool {
	if len(served) != len(latest) {
		return true
	}
	for _, client := range logs {
		old := savedStaple(client.Log(), served, now)
		next := savedStaple(client.Log(), latest, now)
		switch {
		case next.proofs == nil:
		case old.proofs == nil, old.compact() != next.compact():
			return true
		case now.Sub(old.proofs.Head.Time()) >= maxAge && Supersedes(next.proofs, old.proofs):
			return true
		}
	}
	return false
}

func (s staple) compact() bool { return len(s.encoded) == x509ext.CoreSize }
