package verifier

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/ctstaple/ctstaple/proof"
)

const (
	// fetchRate is how many certificates a second the logs are asked about for handshakes, and how
	// many more in the background.
	fetchRate = 200

	// stragglerWait is how long a handshake waits for the other logs once enough have vouched. One
	// of them may know of a revocation.
	stragglerWait = 250 * time.Millisecond

	sweepInterval = time.Second

	// minRecordBytes is the least room for records. With none, every handshake would ask the logs.
	minRecordBytes = 1 << 20
)

// A fetcher gets proofs from the logs for peers that bring none, and keeps them fresh.
type fetcher struct {
	sources []*source
	submit  bool
	minLogs int
	timeout time.Duration
	pace    pace
	now     func() time.Time
	news    func(changed []proof.CertID)
	report  func(Failure)

	cache                  *recordCache
	handshakes, background *rate.Limiter
	flights                *flightTable
}

// newFetcher returns nil unless cfg asks for one. It calls news after each change to a record.
func newFetcher(cfg Config, checker *checker, policy *policy, news func([]proof.CertID)) *fetcher {
	if !cfg.Fetch {
		return nil
	}
	f := &fetcher{
		submit: cfg.Submit, minLogs: cfg.MinLogs, timeout: cfg.FetchTimeout, pace: newPace(cfg),
		now: cfg.Now, news: news, report: cfg.Report,
		cache:      newRecordCache(max(cfg.CacheBytes, minRecordBytes)),
		handshakes: rate.NewLimiter(fetchRate, fetchRate),
		background: rate.NewLimiter(fetchRate, fetchRate),
		flights:    newFlightTable(),
	}
	for _, log := range cfg.Logs {
		f.sources = append(f.sources, newSource(cfg, log, checker, policy))
	}
	return f
}

// run renews the proofs that are in use until ctx is done, and then ends all requests.
func (f *fetcher) run(ctx context.Context) {
	defer f.flights.close()
	ticker := time.NewTicker(sweepInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		now := f.now()
		for _, record := range f.cache.sweep(now.Add(-f.pace.longest), now) {
			f.refresh(record.subject)
		}
	}
}

// lookup returns the record of a peer's certificate, or nil. f may be nil.
func (f *fetcher) lookup(shown *peerProofs) *fetchRecord {
	if f == nil || !shown.identified() {
		return nil
	}
	return f.cache.get(shown.id)
}

// use notes that a peer depends on the record, which keeps it renewed.
func (f *fetcher) use(record *fetchRecord, now time.Time) {
	record.usedAt.Store(now.UnixMilli())
	if record.isDue(now) && record.proofs.anyFresh(now) {
		f.refresh(record.subject)
	}
}

// fetch returns what the logs say of a certificate. Concurrent calls share their requests.
func (f *fetcher) fetch(ctx context.Context, about subject) (*peerProofs, error) {
	fl := f.flights.start(about.id, func(ctx context.Context, fl *flight) { f.flyForHandshake(ctx, fl, about) })
	return fl.wait(ctx)
}

func (f *fetcher) flyForHandshake(ctx context.Context, fl *flight, about subject) {
	// Only inside a flight is the record sure not to be another flight's half-finished one.
	if record := f.cache.get(about.id); record != nil && record.stands(f.now()) {
		fl.latest.Store(record.proofs)
		return
	}

	queued, cancel := context.WithTimeout(ctx, f.timeout)
	defer cancel()
	if err := f.handshakes.Wait(queued); err != nil {
		fl.fail(fmt.Errorf("%w: more than %d new certificates a second", ErrFetch, fetchRate))
		return
	}
	_ = f.fly(ctx, fl, about) // the failures are in the refusal, if there is one
}

// refresh asks about a certificate in the background, unless its record is not due. It returns
// false if the rate does not allow that yet.
func (f *fetcher) refresh(about subject) bool {
	if f.flights.get(about.id) != nil {
		return true
	}
	if record := f.cache.get(about.id); record != nil && !record.isDue(f.now()) {
		return true
	}
	if !f.background.Allow() {
		return false
	}
	f.flights.start(about.id, func(ctx context.Context, fl *flight) {
		failed := f.fly(ctx, fl, about)
		if failed != nil && ctx.Err() == nil {
			f.report(Failure{Certificate: about.chain[0], Err: fmt.Errorf("ctstaple: %w: %w", errRenewal, failed)})
		}
	})
	return true
}

// fly asks every log, and then logs the certificate if that is allowed and needed. It returns the
// failures of the logs that did not answer.
func (f *fetcher) fly(ctx context.Context, fl *flight, about subject) error {
	record := f.cache.get(about.id)
	if record == nil {
		record = &fetchRecord{subject: about, proofs: &peerProofs{id: about.id}, usedAt: new(atomic.Int64)}
		record.usedAt.Store(f.now().UnixMilli())
	}

	var unknown []*source
	var failed error
	for from, answer := range askAll(ctx, f.sources, about, false) {
		record = f.note(fl, record, answer)
		if errors.Is(answer.Err, ErrNotLogged) {
			unknown = append(unknown, from)
		} else if errors.Is(answer.Err, ErrFetch) {
			failed = also(failed, answer.Err)
		}
	}

	// Logging publishes the certificate, and could revive one that another log has revoked.
	if f.submit && !f.isSettled(record) {
		for _, answer := range askAll(ctx, unknown, about, true) {
			record = f.note(fl, record, answer)
		}
	}
	return failed
}

// note returns record with one more answer, which it makes known.
func (f *fetcher) note(fl *flight, record *fetchRecord, answer checkedStaple) *fetchRecord {
	next := *record
	next.at = f.now()
	next.proofs = &peerProofs{id: record.id, staples: withAnswer(record.proofs.staples, answer, next.at)}
	next.refreshAt = next.at.Add(f.pace.retry)
	if ends := next.proofs.freshUntil(next.at); len(ends) > 0 {
		lapse := ends[min(f.minLogs, len(ends))-1]
		next.refreshAt = later(next.refreshAt, lapse.Add(-f.pace.lead))
	}

	f.cache.put(&next)
	fl.latest.Store(next.proofs)
	f.news([]proof.CertID{next.id})
	if answer.revoked {
		fl.release()
	} else if f.isSettled(&next) {
		time.AfterFunc(stragglerWait, fl.release)
	}
	return &next
}

// isSettled reports whether the record is enough to accept or to refuse any peer that has its certificate.
func (f *fetcher) isSettled(record *fetchRecord) bool {
	return record.proofs.anyRevoked() || len(record.proofs.freshUntil(record.at)) >= f.minLogs
}

// askAll asks the sources at once, and yields their answers as they come.
func askAll(ctx context.Context, sources []*source, about subject, submit bool) iter.Seq2[*source, checkedStaple] {
	type reply struct {
		from   *source
		answer checkedStaple
	}
	return func(yield func(*source, checkedStaple) bool) {
		replies := make(chan reply, len(sources))
		for _, s := range sources {
			go func() { replies <- reply{from: s, answer: s.ask(ctx, about, submit)} }()
		}
		for range sources {
			r := <-replies
			if !yield(r.from, r.answer) {
				return
			}
		}
	}
}
