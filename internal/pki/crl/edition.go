package crl

import (
	"cmp"
	"math/big"
	"time"
)

// An Edition places a list in its series. The date and the number agree, unless the CA has been
// restored from a backup or cloned: then its numbers start again from an earlier one.
type Edition struct {
	Date   time.Time
	Number *big.Int // nil if absent
}

// LaterThan reports whether e is later than other by date or by number. Each of two editions may
// be later than the other.
func (e Edition) LaterThan(other Edition) bool {
	return e.Date.After(other.Date) || e.compareNumbers(other) > 0
}

// OlderThan reports whether nothing but a replay can explain a list of edition e after one of other.
func (e Edition) OlderThan(other Edition) bool { return other.LaterThan(e) && !e.LaterThan(other) }

// Compare orders editions by date and then by number, to tell which is the CA's present word.
func (e Edition) Compare(other Edition) int {
	return cmp.Or(e.Date.Compare(other.Date), e.compareNumbers(other))
}

func (e Edition) compareNumbers(other Edition) int {
	if e.Number == nil || other.Number == nil {
		return 0
	}
	return e.Number.Cmp(other.Number)
}

func (e Edition) String() string {
	dated := "dated " + e.Date.Format(time.RFC3339)
	if e.Number == nil {
		return dated
	}
	return "number " + e.Number.String() + ", " + dated
}
