package crlwatch

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/pki/crlfetch"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

const (
	// DefaultInterval is the time between two fetches of one URL.
	DefaultInterval = 15 * time.Minute

	lookEvery = 200 * time.Millisecond // at the named files
)

// A namedSource is a URL or a file that the operator has named.
type namedSource struct {
	source          // whose url is fit for anyone to see
	location string // as the operator gave it

	// Guarded by namedLists.mu.
	file  os.FileInfo      // as it was before the last read; nil if it was missing
	unmet map[crl.Name]int // the lists' issuers that the log did not know, and how many certificates of that name it had
}

// namedLists follows the lists that the operator has named, and hands them to the Intake.
type namedLists struct {
	sources  []*namedSource
	interval time.Duration
	now      func() time.Time
	fetcher  *crlfetch.Fetcher
	cas      *caSet
	intake   *Intake
	logger   *slog.Logger
	fetches  *prometheus.CounterVec

	life    context.Context
	reading sync.WaitGroup

	mu     sync.Mutex // guards closed, and the state of each source
	closed bool
}

func newNamedLists(life context.Context, cfg Config, cas *caSet, intake *Intake, fetches *prometheus.CounterVec) *namedLists {
	n := &namedLists{
		interval: cmp.Or(cfg.Interval, DefaultInterval), now: cfg.Log.Now, fetcher: newFetcher(cfg, true),
		cas: cas, intake: intake, logger: cfg.Logger, fetches: fetches, life: life,
	}
	for _, location := range cfg.Named {
		if n.find(namedKey(location)) == nil {
			n.sources = append(n.sources, &namedSource{source: source{url: publicName(namedKey(location))}, location: location})
		}
	}
	return n
}

func (n *namedLists) run() {
	if len(n.sources) == 0 {
		return
	}
	ticker := time.NewTicker(min(lookEvery, n.interval))
	defer ticker.Stop()
	for n.life.Err() == nil {
		n.startDue()
		select {
		case <-n.life.Done():
		case <-ticker.C:
		}
	}

	n.mu.Lock()
	n.closed = true
	n.mu.Unlock()
	n.reading.Wait()
}

// startDue starts the reads that are due, and returns all that are under way.
func (n *namedLists) startDue() (reads []*fetch) {
	for _, s := range n.sources {
		var file os.FileInfo
		if !isURL(s.location) {
			file, _ = os.Stat(s.location) // the read says what is wrong
		}

		n.mu.Lock()
		if !n.now().Before(s.due) || !sameVersion(s.file, file) || n.hasMetIssuer(s) {
			n.start(s)
		}
		if s.fetch != nil {
			reads = append(reads, s.fetch)
		}
		n.mu.Unlock()
	}
	return reads
}

func sameVersion(a, b os.FileInfo) bool {
	if a == nil || b == nil {
		return a == nil && b == nil
	}
	return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}

// hasMetIssuer reports whether a list that s could not apply is worth another try. The caller has locked n.mu.
func (n *namedLists) hasMetIssuer(s *namedSource) bool {
	for name, known := range s.unmet {
		if len(n.cas.named(name)) > known {
			return true
		}
	}
	return false
}

// await waits for the first read of each source, and for another of those that lacked a CA of c.
// The first certificate of a CA is thus checked against its list, too.
func (n *namedLists) await(ctx context.Context, c chain.Chain, patience time.Duration) (read, pending bool) {
	deadline := time.Now().Add(patience)
	for _, s := range n.sources {
		for range 3 { // a read that was under way may have begun before the log met the CA
			f := n.readFor(s, c[1:])
			if f == nil {
				break
			}
			read = true
			if ended := f.wait(ctx, min(time.Until(deadline), patience-time.Since(f.start))); !ended {
				pending = true
				break
			}
		}
	}
	return read, pending
}

// readFor returns the read of s that a certificate of the issuers should wait for, or nil.
func (n *namedLists) readFor(s *namedSource, issuers chain.Chain) *fetch {
	n.mu.Lock()
	defer n.mu.Unlock()
	wanted := s.answered.IsZero()
	for _, issuer := range issuers {
		if len(s.unmet) == 0 {
			break
		}
		name := crl.NameOf(issuer.RawSubject)
		if known, lacked := s.unmet[name]; lacked {
			n.cas.add(issuer)
			wanted = wanted || len(n.cas.named(name)) > known
		}
	}
	if !wanted {
		return nil
	}
	n.start(s)
	return s.fetch
}

// start starts a read unless one is under way. The caller has locked n.mu.
func (n *namedLists) start(s *namedSource) {
	if s.fetch != nil || n.closed {
		return
	}
	f := &fetch{start: time.Now(), done: make(chan struct{})}
	s.fetch = f
	started, have := n.now(), s.validators
	n.reading.Go(func() {
		defer close(f.done)
		var file os.FileInfo
		if !isURL(s.location) {
			file, _ = os.Stat(s.location) // before the read, so that no change is missed
		}
		got, err := n.read(s.location, have)
		n.finish(s, started, file, got, err)
	})
}

func (n *namedLists) read(location string, have crlfetch.Validators) (download, error) {
	resp, err := openLocation(n.life, n.fetcher, location, have)
	if err != nil {
		return download{}, err
	}
	defer resp.Body.Close()
	if resp.NotModified {
		return download{validators: resp.Validators}, nil
	}

	all, err := n.intake.take(n.life, resp.Body, nil, func(crl.Verified) string { return namedKey(location) })
	return download{validators: resp.Validators, results: all}, cmp.Or(err, all.failure())
}

func (n *namedLists) finish(s *namedSource, started time.Time, file os.FileInfo, got download, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	isNews := err != nil && (s.err == nil || refusal.CodeOf(s.err) != refusal.CodeOf(err) || s.err.Error() != err.Error() && !isURL(s.location))
	switch {
	case !isNews || n.life.Err() != nil:
	case refusal.CodeOf(err) == refusal.UnknownRoot:
		n.logger.Info("a named CRL waits until a certificate of its CA is submitted", "from", s.url)
	default:
		n.logger.Warn("a named CRL cannot be used", "from", s.url, "cause", err)
	}
	n.fetches.WithLabelValues(s.finish(got, err, started, n.now(), n.interval)).Inc()

	s.file = file
	s.unmet = make(map[crl.Name]int)
	for _, one := range got.results {
		if unmet, is := errors.AsType[*unmetError](one.err); is {
			s.unmet[one.list.IssuerName()] = unmet.known
		}
	}
}

// find returns the source of the lists that are kept under key, or nil.
func (n *namedLists) find(key string) *namedSource {
	i := slices.IndexFunc(n.sources, func(s *namedSource) bool { return namedKey(s.location) == key })
	if i < 0 {
		return nil
	}
	return n.sources[i]
}

// trouble says what is wrong with the first source that is failing, in words fit for anyone.
func (n *namedLists) trouble() error {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, s := range n.sources {
		if s.err != nil {
			return s.publicError()
		}
	}
	return nil
}

// confirmedAt returns when a source last gave a good answer, or zero.
func (n *namedLists) confirmedAt(key string) time.Time {
	n.mu.Lock()
	defer n.mu.Unlock()
	if s := n.find(key); s != nil {
		return s.confirmed
	}
	return time.Time{}
}

func (n *namedLists) summarize(health *api.CRLHealth) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, s := range n.sources {
		s.addTo(health)
	}
}
