// Package judge holds a log to the rules. It compares each head with the history so far, replays
// each entry, and settles what others have heard from the log (gossip).
//
// It accuses a log in one way only: it assembles an evidence file and has package evidence, which
// trusts nothing of it, confirm that. What a log fails to send is an error, never an accusation.
package judge

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/follow"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/audit/state"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/proof"
)

// ErrMisbehaved means that the log's present state is proved wrong.
var ErrMisbehaved = errors.New("the log has misbehaved")

// A Config describes a judge of one log. All but Light, Meet and the cache are required.
type Config struct {
	Log     *proof.Log
	Client  *follow.Client
	History *follow.History
	Folder  *state.Folder

	Alerts      alert.Raiser // is told of all that the judge finds
	EvidenceDir string

	// As for replay.OpenCache.
	CacheDir   string
	CacheBytes int64

	Meet func(replay.Entry, chain.Chain) error // as for replay.Config

	Light      bool          // fetch and replay no entries
	StallAfter time.Duration // how long the log may be silent or away

	Now    func() time.Time
	Logger *slog.Logger
}

// A Judge moves a History on as far as the log keeps the rules. It stages its changes in the state
// folder, which the caller commits. Its methods are for one goroutine; its Inbox is for any.
type Judge struct {
	log     *proof.Log
	client  *follow.Client
	history *follow.History
	folder  *state.Folder
	light   bool
	now     func() time.Time
	logger  *slog.Logger

	cache    *cacheKeeper
	accuser  *accuser
	heads    *headJudge
	entries  *entryJudge
	gossip   *gossipJudge
	liveness *liveness
}

// Open returns a judge that goes on from the state folder. It makes no request.
func Open(ctx context.Context, cfg Config) (*Judge, error) {
	if err := cfg.History.LoadHead(cfg.Log); err != nil {
		return nil, fmt.Errorf("resuming from %s: %w", cfg.Folder.Dir(), err)
	}
	cache, err := replay.OpenCache(cfg.CacheDir, cfg.CacheBytes, cfg.Logger)
	if err != nil {
		return nil, err
	}

	j := assemble(cfg, cache)
	if err := j.cache.resume(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("resuming from %s: %w", cfg.Folder.Dir(), err), cache.Close())
	}
	j.liveness.resume(j.history.Head())
	return j, nil
}

func assemble(cfg Config, cache *replay.Cache) *Judge {
	saved := &cfg.Folder.Checkpoint
	replayer := replay.New(replay.Config{Log: cfg.Log, Cache: cache, Blobs: cfg.Client.Blob, Refetch: cfg.Client.Extra, Meet: cfg.Meet})

	j := &Judge{log: cfg.Log, client: cfg.Client, history: cfg.History, folder: cfg.Folder, light: cfg.Light, now: cfg.Now, logger: cfg.Logger}
	j.cache = &cacheKeeper{cache: cache, replayer: replayer, history: cfg.History, folder: cfg.Folder, logger: cfg.Logger}
	j.accuser = &accuser{log: cfg.Log, dir: cfg.EvidenceDir, folder: cfg.Folder, alerts: cfg.Alerts}
	j.heads = &headJudge{log: cfg.Log, client: cfg.Client, history: cfg.History, accuser: j.accuser}
	j.entries = &entryJudge{history: cfg.History, blobs: cfg.Client.Blob, accuser: j.accuser, replayer: replayer, cache: j.cache, saved: &saved.Replay}
	j.liveness = &liveness{alerts: cfg.Alerts, stallAfter: cfg.StallAfter, now: cfg.Now, failingSince: &saved.FailingSince, outages: &saved.Outages}
	j.gossip = &gossipJudge{
		log: cfg.Log, history: cfg.History, heads: j.heads, entries: j.entries, cache: j.cache, accuser: j.accuser,
		light: cfg.Light, stallAfter: cfg.StallAfter, inbox: &Inbox{log: cfg.Log, now: cfg.Now}, waiting: &saved.Gossip,
	}
	return j
}

// Close saves and releases the cache. The state folder must still be open.
func (j *Judge) Close() error { return j.cache.close() }

// WithCache runs a step that reads the History or the replayed state. If the cache under those has
// failed, before the step or in it, it builds the cache again and repeats the step.
func (j *Judge) WithCache(ctx context.Context, step func(context.Context) error) error {
	return j.cache.with(ctx, step)
}

// CatchUp fetches the log's latest head and the entries under it, and judges them.
func (j *Judge) CatchUp(ctx context.Context) error { return j.cache.with(ctx, j.catchUp) }

func (j *Judge) catchUp(ctx context.Context) error {
	if err := j.checkNotHalted(); err != nil {
		return err
	}

	fetchErr := j.client.AwaitSize(ctx, j.history.Size(), func() (*proof.Head, error) {
		out, err := j.client.Head(ctx)
		if err != nil {
			return nil, err
		}
		return j.heads.observe(ctx, out.Head)
	})
	if fetchErr != nil && !errors.Is(fetchErr, follow.ErrBehind) {
		return fetchErr
	}
	head := j.history.Head()
	j.liveness.checkAge(head)
	if fetchErr != nil {
		return fetchErr
	}
	return j.judgeUpTo(ctx, head)
}

func (j *Judge) checkNotHalted() error {
	if fault := j.entries.halted(); fault != "" {
		return fmt.Errorf("%w, and cannot be followed past %s", ErrMisbehaved, fault)
	}
	return nil
}

// Confirm returns nil only if a head that someone else has brought is of this history, and all
// entries up to the latest head have been judged. It asks the log only for what it lacks.
func (j *Judge) Confirm(ctx context.Context, head proof.SignedHead) error {
	return j.cache.with(ctx, func(ctx context.Context) error {
		if err := j.checkNotHalted(); err != nil {
			return err
		}
		verified, err := j.heads.observe(ctx, head.Bytes())
		if err != nil {
			return err
		}
		if err := j.judgeUpTo(ctx, j.history.Head()); err != nil {
			return err
		}
		return j.heads.checkAgainstEntries(ctx, verified)
	})
}

// judgeUpTo takes the history's latest head.
func (j *Judge) judgeUpTo(ctx context.Context, head *proof.Head) error {
	if !j.light {
		if err := j.replayUpTo(ctx, head.Size()); err != nil {
			return err
		}
		if err := j.entries.checkExpiries(head); err != nil {
			return err
		}
	}
	return j.heads.checkAgainstEntries(ctx, head)
}

// replayUpTo commits after each page, so that a long replay survives a restart.
func (j *Judge) replayUpTo(ctx context.Context, size uint64) error {
	if j.history.Stored() == size {
		return nil
	}
	source, err := j.history.Unstored(ctx)
	if err != nil {
		return err
	}

	progress := replay.LogProgress(j.logger, j.now)
	for page, err := range j.Replayed().Check(ctx, source) {
		if err != nil {
			return err
		}
		if err := j.entries.replayPage(ctx, page); err != nil {
			return err
		}
		j.liveness.noteAnswer()
		if err := j.folder.Commit(ctx); err != nil {
			return err
		}

		if fault := j.entries.halted(); fault != "" {
			return fmt.Errorf("%w: %s", ErrMisbehaved, fault)
		}
		if err := j.Replayed().CheckpointIfDue(); err != nil {
			return err
		}
		progress(j.history.Stored(), size)
	}
	return nil
}

// NoteOutcome takes the result of a whole poll, and raises an alert once polls have failed for too long.
func (j *Judge) NoteOutcome(err error) { j.liveness.noteOutcome(err) }

// Stalled reports whether the log's latest head was too old when it was last looked at.
func (j *Judge) Stalled() bool { return j.liveness.outage(alert.Stalled) >= 0 }

// Inbox returns the place for gossip.
func (j *Judge) Inbox() *Inbox { return j.gossip.inbox }

// StageGossip moves the inbox into the state folder, and reports whether that changed anything.
func (j *Judge) StageGossip() bool { return j.gossip.stage() }

// SettleGossip judges the gossip that can be judged by now, and stages the rest for a later call.
func (j *Judge) SettleGossip(ctx context.Context) error { return j.cache.with(ctx, j.gossip.settle) }

// Replayed returns the state that the entries judged so far lead to. The caller only reads it.
// If its cache has failed, the next CatchUp builds that again.
func (j *Judge) Replayed() *replay.Replayer { return j.entries.replayed() }

// Lookup returns a listing, unchecked, and the head that it must be under, which has been judged.
func (j *Judge) Lookup(ctx context.Context, q proof.Query) (*proof.Head, []byte, error) {
	return j.heads.lookup(ctx, q)
}

// Accuse reports whether f proves misbehaviour. The first time for its kind and subject, it saves
// the file and raises an alert.
func (j *Judge) Accuse(subject string, f evidence.File) bool {
	return j.accuser.accuse(subject, f) != ""
}
