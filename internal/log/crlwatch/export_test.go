package crlwatch

import (
	"context"
	"time"
)

// CatchUp does at once what the background would in a moment, and waits for the fetches.
func (w *Watcher) CatchUp(ctx context.Context) error {
	for range 2 { // a fetch that was already under way may be out of date
		if err := w.step(ctx); err != nil {
			return err
		}
		var flights []*flight
		w.mu.RLock()
		for _, s := range w.sources {
			if s.flight != nil {
				flights = append(flights, s.flight)
			}
		}
		w.mu.RUnlock()
		for _, f := range flights {
			<-f.done
		}
	}
	return nil
}

func (w *Watcher) Housekeep(ctx context.Context) error { return w.housekeep(ctx) }

func (w *Watcher) SetWait(d time.Duration) { w.limits.wait = d }

func (w *Watcher) SetIssuerLimits(urls, lists, serials int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.limits.urlsPerIssuer, w.limits.listsPerIssuer, w.limits.serialsPerIssuer = urls, lists, serials
}
