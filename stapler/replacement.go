package stapler

import (
	"crypto/tls"
	"errors"
	"sync"
	"sync/atomic"
)

// A replacement is the replacer's record of one certificate. What to do is never read from it.
type replacement struct {
	turn       chan struct{}                   // holds a value while a goroutine works on the certificate
	wasManaged atomic.Bool                     // it has been seen in certmagic's cache, as managed
	successor  atomic.Pointer[tls.Certificate] // served in its place, to a caller that has kept it

	mu      sync.Mutex // guards failure and pause
	failure error      // why the last attempt failed
	pause   error      // why there has been none since
}

func (r *replacement) inherit(was *replacement) {
	r.wasManaged.Store(was.wasManaged.Load())
	r.successor.Store(was.successor.Load())

	was.mu.Lock()
	defer was.mu.Unlock()
	r.failure = was.failure
	r.pause = was.pause
}

// record keeps the outcome of a round, and reports whether it is a problem that the operator has not
// been told of. A pause that follows a known failure is not one.
func (r *replacement) record(err error) (news bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, ok := errors.AsType[postponed](err); ok {
		news = r.failure == nil && r.pause == nil
		r.pause = err
		return news
	}

	news = err != nil && (r.failure == nil || r.failure.Error() != err.Error())
	r.failure = err
	r.pause = nil
	return news
}

// problem returns why the certificate has not been replaced, or nil.
func (r *replacement) problem() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return errors.Join(r.failure, r.pause)
}
