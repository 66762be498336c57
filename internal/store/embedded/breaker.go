package embedded

import (
	"fmt"
	"log/slog"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ctstaple/ctstaple/internal/store"
)

// A breaker records the first failed write or damage. Once it trips, the store is broken for good.
type breaker struct {
	once    sync.Once
	tripped chan struct{}

	// Both are set before tripped is closed.
	cause error
	err   error // wraps store.ErrBroken and cause
}

func newBreaker() *breaker { return &breaker{tripped: make(chan struct{})} }

func (b *breaker) trip(cause error) {
	b.once.Do(func() {
		b.cause = cause
		b.err = fmt.Errorf("%w: %w", store.ErrBroken, cause)
		close(b.tripped)
	})
}

// broken returns why the breaker has tripped, or nil.
func (b *breaker) broken() error {
	select {
	case <-b.tripped:
		return b.err
	default:
		return nil
	}
}

// park never returns. It stops a goroutine of Pebble's that must not learn of a failure.
func park() { select {} }

// watch runs f on another goroutine, since f may be parked, and gives up on it if b trips.
func watch[T any](b *breaker, f func() (T, error)) (none T, _ error) {
	if err := b.broken(); err != nil {
		return none, err
	}

	var value T
	done := make(chan error, 1)
	go func() {
		var err error
		value, err = f()
		done <- err
	}()

	select {
	case <-b.tripped:
		return none, b.err
	case err := <-done:
		if err != nil && pebble.IsCorruptionError(err) {
			b.trip(err)
		}
		// What f read may be a write whose sync has just failed.
		if broken := b.broken(); broken != nil {
			return none, broken
		}
		return value, err
	}
}

// A listener takes Pebble's messages and reports of trouble. It implements pebble.Logger.
type listener struct {
	logger  *slog.Logger
	breaker *breaker
}

func (l listener) Infof(format string, args ...any)  { l.logger.Debug(fmt.Sprintf(format, args...)) }
func (l listener) Errorf(format string, args ...any) { l.logger.Error(fmt.Sprintf(format, args...)) }

// Fatalf must not return: Pebble would go on as if all were well.
func (l listener) Fatalf(format string, args ...any) {
	l.breaker.trip(fmt.Errorf(format, args...))
	park()
}

// damaged and failed park their callers once the store is broken. Pebble would otherwise retry a
// compaction that fails before it writes, for ever and on every core.
func (l listener) damaged(info pebble.DataCorruptionInfo) {
	l.breaker.trip(fmt.Errorf("%s: %w", info.Path, info.Details))
	park()
}

func (l listener) failed(err error) {
	l.Errorf("background error: %v", err)
	if l.breaker.broken() != nil {
		park()
	}
}
