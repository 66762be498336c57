package stapler

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/caddyserver/certmagic"
)

const (
	// abandonAfter is how long a call may go on once its context has ended.
	abandonAfter = time.Second

	// maxHungCalls bounds the threads that a dead mount can take: each hung system call holds one.
	maxHungCalls = 64
)

var errAbandoned = errors.New("it does not answer")

// abandonable returns what call returns, or errAbandoned soon after ctx has ended. It is for code
// that may ignore its context, as certmagic's file storage does, and must not hold up Close.
func abandonable[T any](ctx context.Context, call func() (T, error)) (T, error) {
	type result struct {
		value T
		err   error
	}
	done := make(chan result, 1)
	go func() {
		value, err := call()
		done <- result{value, err}
	}()

	select {
	case r := <-done:
		return r.value, r.err
	case <-ctx.Done():
	}
	select {
	case r := <-done:
		return r.value, r.err
	case <-time.After(abandonAfter):
		var zero T
		return zero, errAbandoned
	}
}

// hungCalls is the set of storage keys that have an abandoned call still running.
type hungCalls struct {
	mu   sync.Mutex // guards keys
	keys map[string]int
}

func (h *hungCalls) blocks(key string) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.keys[key] > 0 || len(h.keys) >= maxHungCalls
}

// hold keeps key in the set until returned is closed.
func (h *hungCalls) hold(key string, returned <-chan struct{}) {
	h.add(key, 1)
	go func() {
		<-returned
		h.add(key, -1)
	}()
}

func (h *hungCalls) add(key string, n int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.keys == nil {
		h.keys = make(map[string]int)
	}
	h.keys[key] += n
	if h.keys[key] == 0 {
		delete(h.keys, key)
	}
}

// A boundedStorage is a storage whose reads and writes end with their context, or after storageTimeout.
// A key whose call hangs is left alone until that returns, so a late write overwrites no newer one.
type boundedStorage struct {
	certmagic.Storage
	hung *hungCalls
}

func bounded[T any](ctx context.Context, hung *hungCalls, key string, call func(context.Context) (T, error)) (value T, err error) {
	if err := ctx.Err(); err != nil {
		return value, err
	}
	if hung.blocks(key) {
		return value, fmt.Errorf("storage key %s: %w", key, errAbandoned)
	}
	ctx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()

	returned := make(chan struct{})
	value, err = abandonable(ctx, func() (T, error) {
		defer close(returned)
		return call(ctx)
	})
	if errors.Is(err, errAbandoned) {
		hung.hold(key, returned)
		err = fmt.Errorf("storage key %s: %w", key, err)
	}
	return value, err
}

func (s boundedStorage) Load(ctx context.Context, key string) ([]byte, error) {
	return bounded(ctx, s.hung, key, func(ctx context.Context) ([]byte, error) { return s.Storage.Load(ctx, key) })
}

func (s boundedStorage) List(ctx context.Context, key string, recursive bool) ([]string, error) {
	return bounded(ctx, s.hung, key, func(ctx context.Context) ([]string, error) { return s.Storage.List(ctx, key, recursive) })
}

func (s boundedStorage) Store(ctx context.Context, key string, value []byte) error {
	return s.write(ctx, key, func(ctx context.Context) error { return s.Storage.Store(ctx, key, value) })
}

func (s boundedStorage) Delete(ctx context.Context, key string) error {
	return s.write(ctx, key, func(ctx context.Context) error { return s.Storage.Delete(ctx, key) })
}

func (s boundedStorage) write(ctx context.Context, key string, call func(context.Context) error) error {
	_, err := bounded(ctx, s.hung, key, func(ctx context.Context) (struct{}, error) { return struct{}{}, call(ctx) })
	return err
}
