package cosigner

import (
	"context"
	"errors"
	"net"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ctstaple/ctstaple/internal/serving"
	"github.com/ctstaple/ctstaple/internal/store"
)

const rootsInterval = 10 * time.Minute

// Serve is Run, and answers on l meanwhile.
func (c *Cosigner) Serve(ctx context.Context, l net.Listener) error {
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error { return c.Run(ctx) })
	tasks.Go(func() error { return serving.Serve(ctx, l, c.Handler, c.cfg.Proxies, c.cfg.Monitor.Logger) })
	return tasks.Wait()
}

// Run follows the log and relays revocations to it, until ctx ends or a folder fails.
func (c *Cosigner) Run(ctx context.Context) error {
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error { return c.monitor.Run(ctx) })
	tasks.Go(func() error {
		return c.repeat(ctx, "the log has yet to take a revocation", c.cfg.Monitor.Interval, c.relay.wanted, c.relay.sendAll)
	})
	tasks.Go(func() error { return c.repeat(ctx, "the log's roots cannot be read", rootsInterval, nil, c.tidy) })
	return tasks.Wait()
}

func (c *Cosigner) tidy(ctx context.Context) error {
	return errors.Join(c.families.forgetEnded(ctx), c.roots.learn(ctx, c.relay.log))
}

// repeat runs a task at each interval, when woken, and soon after it has failed. It logs the first
// failure of each spell.
func (c *Cosigner) repeat(ctx context.Context, trouble string, interval time.Duration, wake <-chan struct{}, task func(context.Context) error) error {
	failing := false
	for {
		err := task(ctx)
		if errors.Is(err, store.ErrBroken) {
			return err
		}
		if err != nil && !failing && ctx.Err() == nil {
			c.cfg.Monitor.Logger.Warn(trouble, "cause", err)
		}
		failing = err != nil

		pause := interval
		if failing {
			pause = c.cfg.Monitor.Interval
		}
		select {
		case <-ctx.Done():
			return nil
		case <-wake:
		case <-time.After(pause):
		}
	}
}
