package monitor_test

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/audit/state"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/store/embedded"
	"github.com/ctstaple/ctstaple/proof"
)

const childDir = "CTSTAPLE_TEST_MONITOR_DIR"

// TestKilledMonitorLosesNoAlert runs itself as the process to be killed. That writes a checkpoint of
// its cache after every two entries.
func TestKilledMonitorLosesNoAlert(t *testing.T) {
	if dir := os.Getenv(childDir); dir != "" {
		cfg := monitor.Config{
			Log: must(proof.LoadLog(filepath.Join(dir, "log.json"))), Dir: dir, Interval: time.Millisecond,
			Sinks: []alert.Sink{&alert.Printer{Out: os.Stdout, JSON: true}},
		}
		watching("example.com")(&cfg)
		tinyCache(&cfg)
		t.Fatal(must(monitor.Open(t.Context(), cfg)).Run(t.Context()))
	}
	t.Parallel()
	r := newRogue(t)
	dir := t.TempDir()
	random := rand.New(rand.NewPCG(1, 1))
	check(t, os.WriteFile(filepath.Join(dir, "log.json"), must(json.Marshal(r.log)), 0o600))
	untold := make(map[proof.CertID]bool)
	ids := make(map[proof.CertID]string)
	told := func(a alert.Alert) {
		if a.Kind != alert.NewCertificate || ids[a.Certificate.ID] != "" && ids[a.Certificate.ID] != a.ID {
			t.Fatalf("got %+v", a)
		}
		ids[a.Certificate.ID] = a.ID
		delete(untold, a.Certificate.ID)
	}
	for round := range 8 {
		untold[r.issue("example.com").ID()] = true
		child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), childDir+"="+dir)
		lines := bufio.NewScanner(must(child.StdoutPipe()))
		check(t, child.Start())
		for first := true; lines.Scan(); first = false {
			var a alert.Alert
			if json.Unmarshal(lines.Bytes(), &a) != nil {
				t.Fatalf("the monitor said %s", lines.Bytes())
			}
			told(a)
			if !first {
				continue
			}
			if _, err := monitor.Open(t.Context(), monitor.Config{Log: r.log, Dir: dir}); err == nil || !strings.Contains(err.Error(), "in use by another monitor") {
				t.Fatalf("a second monitor on the folder: %v", err)
			}
			for range 6 {
				untold[r.issue("example.com").ID()] = true
			}
			time.Sleep(time.Duration(random.IntN(1+3000*round)) * time.Microsecond) // to vary the moment, not to wait for anything
			check(t, child.Process.Kill())
		}
		if child.Wait() == nil {
			t.Fatal("the monitor was not killed")
		}
	}
	o := newOwner(t, r.log, r.world, watching("example.com"), func(c *monitor.Config) { c.Dir = dir })
	if report := must(o.Poll(t.Context())); report.Checked != r.chron.Size() {
		t.Errorf("got %+v of %d entries", report, r.chron.Size())
	}
	for _, a := range o.tray.alerts {
		told(a)
	}
	if len(untold) > 0 {
		t.Errorf("%d of %d certificates were never reported", len(untold), len(untold)+len(ids))
	}
	o.poll()
}

// The golden state has four entries, two watched certificates that have been reported, a revocation
// whose alert waits for the sink "hook", and a head of size 99 that came by gossip.
func TestStateOfVersion1(t *testing.T) {
	const golden = "testdata/state-v1"
	r := newRogue(t)
	if _, err := os.Stat(golden); err != nil && *update {
		o := newOwner(t, r.log, r.world, watching("example.com"), func(c *monitor.Config) { c.Dir = golden })
		r.issue("example.com")
		gone := r.issue("www.example.com")
		o.poll(alert.NewCertificate, alert.NewCertificate)
		o.restart(func(c *monitor.Config) { c.Sinks = append(c.Sinks, &tray{name: "hook", err: errors.New("down")}) })
		r.revoke(gone)
		r.issue("other.test")
		_, _ = o.try(alert.Revocation)
		o.tell(heads(r.sign(func(h *proof.SignedHead) { h.Size = 99 })))
		o.restart(func(c *monitor.Config) { c.Dir = t.TempDir() })
		check(t, os.WriteFile("../evidence/testdata/log.json", must(json.Marshal(must(proof.NewLog("https://log.test", r.log.PublicKey(), r.log.AccumulatorKey(), time.Hour)))), 0o644))
	}

	dir := t.TempDir()
	hook := &tray{name: "hook"}
	check(t, os.CopyFS(dir, os.DirFS(golden)))
	checkGoldenState(t, dir, r.log)
	o := newOwner(t, r.log, r.world, watching("example.com"), func(c *monitor.Config) {
		c.Dir = dir
		c.Sinks = append(c.Sinks, hook)
		c.HTTP = &http.Client{Transport: transportFunc(func(*http.Request) (*http.Response, error) { return nil, errors.New("offline") })}
	})
	report, _ := o.Poll(t.Context())
	if report != (monitor.Report{Size: 4, Checked: 4, Alerts: 1}) || len(o.tray.alerts) != 0 ||
		len(hook.alerts) != 1 || hook.alerts[0].Message != "a certificate for www.example.com was revoked" {
		t.Fatalf("got %+v, %+v and %+v", report, o.tray.alerts, hook.alerts)
	}
	r.issue("fork.test")
	o.tell(heads(r.sign(func(h *proof.SignedHead) { h.Time = time.UnixMilli(1) })))
	o.convict(evidence.Fork, "head of size 4 does not start")
}

// checkGoldenState checks the parts of the golden state that a poll does not show.
func checkGoldenState(t *testing.T, dir string, log *proof.Log) {
	logger := slog.New(slog.DiscardHandler)
	raw := must(embedded.Open(vfs.Default, filepath.Join(dir, log.ID().String()), logger))
	stored := must(raw.Head(t.Context()))
	check(t, raw.Close())

	folder := must(state.Open(t.Context(), dir, log.ID(), logger))
	defer folder.Close()
	c := folder.Checkpoint
	if again := must(json.Marshal(c)); !bytes.Equal(again, stored) {
		t.Errorf("the checkpoint %s is now written as %s", stored, again)
	}
	if c.Queued != 3 || len(c.Gossip) != 1 || must(proof.ParseSignedHead(c.Gossip[0].Other)).Size != 99 || c.Gossip[0].Received.IsZero() {
		t.Errorf("the checkpoint is %+v", c)
	}

	// A watcher that had lost its records would raise both certificates again.
	_, watcher, raised := openParts(t, log, folder, "example.com", time.Now)
	check(t, watcher.Scan(t.Context()))
	if len(raised) != 0 {
		t.Errorf("the watcher raised %v", raised)
	}

	outbox := must(alert.OpenOutbox(t.Context(), log, folder, time.Now))
	var watched int
	check(t, folder.Load(t.Context(), state.PrefixRecord, func(id string, _ []byte) error {
		watched++
		if !outbox.Raised("certificate/" + id) {
			t.Errorf("certificate %s would be reported again", id)
		}
		return nil
	}))
	if watched != 2 {
		t.Errorf("%d certificates are watched, want 2", watched)
	}
}

func TestStateThatCannotBeUsed(t *testing.T) {
	for says, change := range map[string]func(*store.Batch){
		"upgrade ctstaple":              func(b *store.Batch) { b.Head = bytes.Replace(b.Head, []byte(`"version":1`), []byte(`"version":2`), 1) },
		"not a monitor's state":         func(b *store.Batch) { b.Head = []byte("{}") },
		"entry 4 is missing":            func(b *store.Batch) { b.Head = bytes.Replace(b.Head, []byte(`"held":4`), []byte(`"held":5`), 1) },
		"not those that the log signed": func(b *store.Batch) { b.Entries[0][len(b.Entries[0])-1] ^= 1 },
	} {
		t.Run(says, func(t *testing.T) {
			r, _, o := scene(t)
			dir := o.cfg.Dir
			o.restart(func(c *monitor.Config) { c.Dir = t.TempDir() })
			s := must(embedded.Open(vfs.Default, filepath.Join(dir, r.log.ID().String()), slog.New(slog.DiscardHandler)))
			head := must(s.Head(t.Context()))
			batch := store.Batch{Previous: head, Head: head, Entries: must(s.Entries(t.Context(), 0, 4))}
			change(&batch)
			check(t, errors.Join(s.Append(t.Context(), batch), s.Close()))
			if _, err := monitor.Open(t.Context(), monitor.Config{Log: r.log, Dir: dir}); err == nil || !strings.Contains(err.Error(), says) {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestAlertIsNotLostIfEvidenceCannotBeSaved(t *testing.T) {
	r, victim, o := scene(t)
	obstacle := filepath.Join(o.cfg.Dir, "evidence")
	check(t, os.WriteFile(obstacle, nil, 0o600))
	r.slip(victim)
	r.issue("cover.test")
	if _, err := o.try(); !errors.Is(err, monitor.ErrState) {
		t.Fatalf("got %v", err)
	}
	check(t, os.Remove(obstacle))
	o.restart()
	o.convict(evidence.BadEntry, "accumulator")
}

// The first release kept no list of outages.
func TestOutageFromTheFirstReleaseGetsItsAllClear(t *testing.T) {
	h := newHonest(t)
	o := h.owner()
	o.poll()
	h.world.Advance(16 * time.Minute)
	o.poll(alert.Stalled)
	h.intercept(func(http.ResponseWriter, *http.Request) bool { return true })
	_, _ = o.try()
	h.world.Advance(16 * time.Minute)
	_, _ = o.try(alert.Unreachable)

	dir := o.cfg.Dir
	o.restart(func(c *monitor.Config) { c.Dir = t.TempDir() })
	folder := must(state.Open(t.Context(), dir, h.Identity.ID(), slog.New(slog.DiscardHandler)))
	folder.Checkpoint.Outages = nil
	check(t, errors.Join(folder.Commit(t.Context()), folder.Close()))

	h.Intercept.Store(nil)
	h.advance(time.Second)
	o.restart(func(c *monitor.Config) { c.Dir = dir })
	o.poll(alert.Recovered, alert.Recovered)
}
