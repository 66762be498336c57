package verifier

import (
	"context"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/cosigning"
	"github.com/ctstaple/ctstaple/proof"
)

// A collector gets cosignatures for a fetched proof from one log's committees, as a stapler would.
// It asks their members directly, so the log cannot stand in between.
type collector []*cosigning.Client

func newCollector(cfg Config, log *proof.Log) collector {
	var clients collector
	for _, committee := range committeesOf(cfg, log) {
		clients = append(clients, cosigning.New(committee, cosigning.Config{HTTP: cfg.HTTPClient, Patience: cfg.FetchTimeout}))
	}
	return clients
}

// collect asks all the committees at once, and returns the cosignature of the first quorum. The error
// wraps [ErrRevoked] if a member shows a revocation before that, and otherwise [ErrNotCosigned].
func (c collector) collect(ctx context.Context, head *proof.Head, about subject) (proof.Cosignature, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	// Only the leaf is given, so that only its own revocation is believed. An intermediate may be
	// revoked on one of the peer's chains and good on another.
	cert := []cosigning.Cert{{ID: about.id, Chain: about.chain[:1]}}
	outcomes := make(chan cosigning.CertOutcome, len(c))
	for _, committee := range c {
		go func() { outcomes <- committee.Ask(ctx, head, cert).Quorum().Certs[0] }()
	}

	var failed error
	for range c {
		outcome := <-outcomes
		if shown := outcome.Revoked; shown != nil {
			return proof.Cosignature{}, fmt.Errorf("%w, as cosigner %s shows: %v (the peer needs a new certificate)", ErrRevoked, shown.Member.Name(), shown.Shown)
		}
		if outcome.Cosignature != nil {
			return *outcome.Cosignature, nil
		}
		failed = also(failed, outcome.Err)
	}
	return proof.Cosignature{}, failed
}
