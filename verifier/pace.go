package verifier

import (
	"cmp"
	"slices"
	"time"
)

// maxRetry is the longest pause between tries to renew a proof.
const maxRetry = 30 * time.Second

// A pace is the timing of renewals, which follows from how long proofs last.
type pace struct {
	longest time.Duration // life of a proof, among the logs
	lead    time.Duration // how long before a proof lapses its renewal begins
	retry   time.Duration
}

func newPace(cfg Config) pace {
	var lives []time.Duration
	for _, log := range cfg.Logs {
		lives = append(lives, min(log.ValidFor(), cmp.Or(cfg.MaxAge, log.ValidFor())))
	}
	shortest := slices.Min(lives)
	return pace{longest: slices.Max(lives), lead: shortest / 2, retry: min(shortest/16, maxRetry)}
}
