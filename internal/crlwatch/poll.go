package crlwatch

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crlfetch"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
)

// A Poller follows the URLs that certificates name, and hands what it fetches to the Intake.
type Poller struct {
	interval time.Duration // zero if the log fetches nothing
	maxWait  time.Duration // how long a fetch may hold up submissions, counted from its start
	now      func() time.Time
	fetcher  *crlfetch.Fetcher
	reach    *reach
	named    []string // URLs that are followed already, as the operator's
	intake   *Intake
	logger   *slog.Logger
	fetches  *prometheus.CounterVec

	// First fetches have their own gate, so that no round of polling delays a submission.
	polls, firsts *gate

	life    context.Context // of fetches, which outlive the submissions that start them
	running sync.WaitGroup

	mu      sync.RWMutex // guards what follows, and the state of each source
	sources sourceSet
	closed  bool
}

func newPoller(life context.Context, cfg Config, reach *reach, intake *Intake, fetches *prometheus.CounterVec) *Poller {
	return &Poller{
		interval: cfg.Interval,
		maxWait:  3 * time.Second,
		now:      cfg.Log.Now,
		fetcher:  newFetcher(cfg, cfg.AllowPrivate),
		reach:    reach,
		named:    cfg.Named,
		intake:   intake,
		logger:   cfg.Logger,
		fetches:  fetches,
		polls:    newGate(),
		firsts:   newGate(),
		life:     life,
		sources:  sourceSet{max: 8192, maxPerIssuer: 1024, byKey: make(map[sourceKey]*source), perIssuer: make(map[string]int)},
	}
}

func newFetcher(cfg Config, allowPrivate bool) *crlfetch.Fetcher {
	roots := func() []*x509.Certificate { return cfg.Roots().Certificates() }
	return crlfetch.New(crlfetch.Config{AllowPrivate: allowPrivate, Roots: roots, Now: cfg.Log.Now})
}

// stopFetching waits for the fetches under way, and starts no more. The caller has ended p.life.
func (p *Poller) stopFetching() {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	p.running.Wait()
}

// await fetches those lists of c that the log has not asked for lately, and waits a short
// while for them. It reports whether there were any, and whether one has yet to come.
func (p *Poller) await(ctx context.Context, c chain.Chain) (fetched, pending bool) {
	if p.interval == 0 {
		return false, false
	}
	var deadline time.Time
	for range 2 { // a list may point to its deltas
		fetches := p.fetchMissing(c)
		if len(fetches) == 0 {
			break
		}
		if !fetched {
			fetched = true
			deadline = time.Now().Add(p.maxWait)
		}
		for _, f := range fetches {
			if ended := f.wait(ctx, min(time.Until(deadline), p.maxWait-time.Since(f.start))); !ended {
				pending = true
			}
		}
	}
	return fetched, pending
}

func (p *Poller) fetchMissing(c chain.Chain) (fetches []*fetch) {
	for i := range len(c) - 1 {
		for _, url := range p.toFollow(urlsOf(c[i]), c, i) {
			if f := p.fetchIfMissing(url, c[i+1:]); f != nil {
				fetches = append(fetches, f)
			}
		}
	}
	return fetches
}

// fetchIfMissing returns the fetch that a submission should wait for. It returns nil if the URL has
// answered lately or is failing, since polling then looks after it.
func (p *Poller) fetchIfMissing(url string, issuers chain.Chain) *fetch {
	now := p.now()
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.sources.want(url, issuers, now)
	if s == nil || !s.answered.IsZero() && (s.err != nil || now.Sub(s.answered) < 2*p.interval) {
		return nil
	}
	return p.start(s, p.firsts, now)
}

// toFollow returns the URLs that matter to c[i], which names its own. It adds those of the deltas
// that its lists point to, and leaves out those that the operator has named.
func (p *Poller) toFollow(own []string, c chain.Chain, i int) []string {
	if len(own) == 0 && len(p.named) == 0 {
		return nil
	}
	all := slices.Clone(own)
	for _, k := range p.reach.lists(c, i) {
		if len(k.DeltaURLs) > 0 && (slices.Contains(own, k.url) || isNamed(k.url)) {
			all = append(all, fewURLs(k.DeltaURLs)...)
		}
	}
	return slices.DeleteFunc(all, func(url string) bool { return slices.Contains(p.named, url) })
}

// poll follows the URLs of the families, drops those that nobody wants, and starts the fetches that are due.
func (p *Poller) poll(families []liveFamily) {
	now := p.now()
	for _, f := range families {
		for i, urls := range f.urls {
			for _, url := range p.toFollow(urls, f.chain, i) {
				p.mu.Lock()
				p.sources.want(url, f.chain[i+1:], now)
				p.mu.Unlock()
			}
		}
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	for key, s := range p.sources.byKey {
		switch {
		case s.fetch != nil:
		case now.Sub(s.wanted) > max(2*p.interval, time.Minute):
			p.sources.remove(key)
		case !now.Before(s.due):
			p.start(s, p.polls, now)
		}
	}
}

// start starts a fetch unless one is under way. The caller has locked p.mu.
func (p *Poller) start(s *source, g *gate, now time.Time) *fetch {
	if s.fetch != nil || p.closed {
		return s.fetch
	}
	f := &fetch{start: time.Now(), done: make(chan struct{})}
	s.fetch = f
	have := s.validators
	p.running.Go(func() {
		defer close(f.done)
		var got download
		err := g.pass(p.life, s.url, func() (err error) {
			got, err = p.download(s, have)
			return err
		})
		p.finish(s, now, got, err)
	})
	return f
}

func (p *Poller) download(s *source, have crlfetch.Validators) (download, error) {
	resp, err := p.fetcher.Get(p.life, s.url, have)
	if err != nil {
		return download{}, err
	}
	defer resp.Body.Close()
	if resp.NotModified {
		return download{validators: resp.Validators}, nil
	}
	results, err := p.intake.acceptFetched(p.life, resp.Body, s.url, s.issuers)
	return download{validators: resp.Validators, results: results}, err
}

// finish notes how a fetch ended and when the next is due.
func (p *Poller) finish(s *source, started time.Time, got download, err error) {
	now := p.now()
	p.mu.Lock()
	defer p.mu.Unlock()
	if err != nil && s.failures == 0 && p.life.Err() == nil {
		p.logger.Warn("a CRL cannot be fetched", "url", s.url, "cause", err)
	}
	p.fetches.WithLabelValues(s.finish(got, err, started, now, p.interval)).Inc()
}

func (p *Poller) follows(url string) bool {
	p.mu.RLock()
	defer p.mu.RUnlock()
	for key := range p.sources.byKey {
		if key.url == url {
			return true
		}
	}
	return false
}

// trouble says why there is no news from a URL, in words fit for anyone, or returns nil.
func (p *Poller) trouble(url string, issuer *x509.Certificate) error {
	p.mu.RLock()
	defer p.mu.RUnlock()
	s := p.sources.get(url, issuer)
	switch {
	case p.interval == 0:
		return errors.New("this log does not fetch CRLs")
	case s == nil && !p.sources.hasRoom(issuer):
		return fmt.Errorf("%q is not followed: the limit is %d URLs of one issuer and %d in all", url, p.sources.maxPerIssuer, p.sources.max)
	case s == nil || s.answered.IsZero():
		return fmt.Errorf("%q has not been fetched yet", url)
	}
	return s.publicError()
}

// confirmedAt returns when a URL last gave a good answer, or zero.
func (p *Poller) confirmedAt(url string, issuer *x509.Certificate) time.Time {
	p.mu.RLock()
	defer p.mu.RUnlock()
	if s := p.sources.get(url, issuer); s != nil {
		return s.confirmed
	}
	return time.Time{}
}

// summarize fills in what health says of URLs.
func (p *Poller) summarize(health *api.CRLHealth) {
	p.mu.RLock()
	defer p.mu.RUnlock()
	for _, s := range p.sources.byKey {
		s.addTo(health)
	}
}
