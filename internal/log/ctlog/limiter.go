package ctlog

import "context"

// A limiter runs as many functions at once as it has capacity.
type limiter chan struct{}

func (l limiter) run(ctx context.Context, f func() error) error {
	select {
	case l <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	defer func() { <-l }()
	return f()
}
