package crlwatch

import (
	"context"
	"time"
)

// CatchUp does at once what the background would in a moment, and waits for the fetches.
func (w *Watcher) CatchUp(ctx context.Context) error {
	for range 2 { // a fetch that was already under way may be out of date
		if err := w.upkeep.step(ctx); err != nil {
			return err
		}
		var fetches []*fetch
		w.mu.RLock()
		for _, s := range w.sources.byKey {
			if s.fetch != nil {
				fetches = append(fetches, s.fetch)
			}
		}
		w.mu.RUnlock()
		for _, f := range append(fetches, w.named.startDue()...) {
			<-f.done
		}
	}
	return nil
}

func (w *Watcher) Prune(ctx context.Context) error { return w.archive.prune(ctx, w.upkeep.obsolete) }

func (w *Watcher) SetWait(d time.Duration) { w.maxWait = d }

func (w *Watcher) SetIssuerLimits(urls, lists, serials int) {
	w.mu.Lock()
	w.sources.maxPerIssuer = urls
	w.mu.Unlock()

	w.archive.mu.Lock()
	defer w.archive.mu.Unlock()
	w.archive.limits.listsPerIssuer = lists
	w.archive.limits.serialsPerIssuer = serials
}
