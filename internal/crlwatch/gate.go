package crlwatch

import (
	"context"
	"hash/maphash"
	"net/url"
	"strings"
)

const (
	maxFetches     = 16 // at once, through one gate
	maxHostFetches = 4
)

// A gate bounds the fetches under way, so that one dead host cannot take every turn.
type gate struct {
	all   chan struct{}
	hosts [256]chan struct{} // by a hash of the name
	seed  maphash.Seed
}

func newGate() *gate {
	g := &gate{all: make(chan struct{}, maxFetches), seed: maphash.MakeSeed()}
	for i := range g.hosts {
		g.hosts[i] = make(chan struct{}, maxHostFetches)
	}
	return g
}

// pass runs fetch in its turn.
func (g *gate) pass(ctx context.Context, rawURL string, fetch func() error) error {
	var host string
	if u, err := url.Parse(rawURL); err == nil {
		host = strings.ToLower(u.Hostname())
	}
	for _, turn := range []chan struct{}{g.hosts[uint8(maphash.String(g.seed, host))], g.all} {
		select {
		case turn <- struct{}{}:
			defer func() { <-turn }()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return fetch()
}
