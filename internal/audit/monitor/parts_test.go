package monitor_test

import (
	"errors"
	"log/slog"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/follow"
	"github.com/ctstaple/ctstaple/internal/audit/judge"
	"github.com/ctstaple/ctstaple/internal/audit/state"
	"github.com/ctstaple/ctstaple/internal/audit/watch"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/proof"
)

// raisedKinds is a Raiser that delivers nothing.
type raisedKinds map[string]alert.Kind

func (r raisedKinds) Raise(key string, a alert.Alert) { r[key] = a.Kind }
func (r raisedKinds) Raised(key string) bool          { return r[key] != "" }

// openParts puts a judge and a watcher together with no Monitor, outbox or handler.
func openParts(t *testing.T, log *proof.Log, folder *state.Folder, name string, now func() time.Time) (*judge.Judge, *watch.Watcher, raisedKinds) {
	raised := make(raisedKinds)
	client := &follow.Client{API: &api.Client{URL: log.URL()}}
	history := follow.NewHistory(client, folder)
	j := must(judge.Open(t.Context(), judge.Config{
		Log: log, Client: client, History: history, Folder: folder, Alerts: raised,
		EvidenceDir: t.TempDir(), StallAfter: time.Hour, Now: now, Logger: slog.New(slog.DiscardHandler),
	}))
	t.Cleanup(func() { check(t, j.Close()) })
	watcher := watch.New(watch.Config{
		Patterns: must(names.ParseSearch(name, true)), Client: client, History: history, Judge: j, Folder: folder, Alerts: raised,
	})
	return j, watcher, raised
}

func TestPartsWorkWithoutAMonitor(t *testing.T) {
	r := newRogue(t)
	folder := must(state.Open(t.Context(), t.TempDir(), r.log.ID(), slog.New(slog.DiscardHandler)))
	defer folder.Close()
	j, watcher, raised := openParts(t, r.log, folder, "example.com", r.world.Now)

	c := r.issue("example.com")
	check(t, j.CatchUp(t.Context()))
	check(t, watcher.Scan(t.Context()))
	if len(raised) != 1 || raised["certificate/"+c.ID().String()] != alert.NewCertificate {
		t.Errorf("got %v", raised)
	}

	r.slip(c)
	r.issue("cover.test")
	if err := j.CatchUp(t.Context()); !errors.Is(err, judge.ErrMisbehaved) || raised["bad-entry-1"] != alert.Misbehaviour {
		t.Errorf("got %v and %v", err, raised)
	}
}
