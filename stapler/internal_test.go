package stapler

import (
	"encoding/json"
	"errors"
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/caddyserver/certmagic"

	"github.com/ctstaple/ctstaple/internal/stapling"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// stapledOnce returns a closed Stapler with its one certificate, and that certificate's record.
func stapledOnce(tb testing.TB) (*Stapler, *cert, []byte) {
	log := logtest.New(tb, logtest.Config{})
	storage := &certmagic.FileStorage{Path: tb.TempDir()}
	s, err := New(Config{Logs: []*proof.Log{log.Identity()}, SCT: true, Storage: storage, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		tb.Fatal(err)
	}
	c := s.keeper.track(log.Issue("a.example").Certificate)
	err = errors.Join(s.Refresh(tb.Context()), s.Close())
	data, loadErr := storage.Load(tb.Context(), recordKey(c, log.Identity()))
	if err := errors.Join(err, loadErr); err != nil {
		tb.Fatal(err)
	}
	return s, c, data
}

func TestLongProofOfPresenceFallsBackToCompact(t *testing.T) {
	s, c, _ := stapledOnce(t)
	for _, test := range []struct{ logs, presence, want int }{
		{1, x509ext.MaxSize - x509ext.CoreSize - 3, x509ext.MaxSize},
		{1, x509ext.MaxSize - x509ext.CoreSize - 2, x509ext.CoreSize},
		{x509ext.MaxStaples, 5000, x509ext.CoreSize},
	} {
		p := *c.slot(0).proofs
		p.Presence = make([]byte, test.presence)
		cfg := &Config{Logs: slices.Repeat(s.keeper.cfg.Logs, test.logs)}
		b, err := newBundle(cfg, nil, []stapling.Staple{{Proofs: &p}}, nil)
		if err != nil {
			t.Fatal(err)
		}
		if staples, err := x509ext.FromCertificate(b.carrier); err != nil || len(staples[0]) != test.want || b.cut != (test.want == x509ext.CoreSize) {
			t.Errorf("%+v: got %d bytes, %v", test, len(staples[0]), err)
		}
	}
}

func TestBackoff(t *testing.T) {
	for _, test := range []struct {
		streak     int
		retryAfter time.Duration
		low, high  time.Duration
	}{
		{0, 0, 750 * time.Millisecond, time.Second},
		{3, 0, 6 * time.Second, 8 * time.Second},
		{1000, 0, 225 * time.Second, 5 * time.Minute},
		{0, 10 * time.Minute, 10 * time.Minute, 10*time.Minute + time.Second},
		{0, 1000 * time.Hour, time.Hour, time.Hour + time.Second},
	} {
		seen := make(map[time.Duration]bool)
		for range 100 {
			d := backoff(test.streak, 5*time.Minute, &logclient.Error{RetryAfter: test.retryAfter})
			seen[d] = true
			if d < test.low || d > test.high {
				t.Fatalf("%+v: got %v", test, d)
			}
		}
		if len(seen) < 50 {
			t.Errorf("%+v: only %d different pauses", test, len(seen))
		}
	}
}

// FuzzRestore checks that nothing in a record but the log's own proofs and SCT is ever adopted.
func FuzzRestore(f *testing.F) {
	s, good, data := stapledOnce(f)
	want := good.slot(0)
	var r record
	if err := json.Unmarshal(data, &r); err != nil {
		f.Fatal(err)
	}
	r.SCT[len(r.SCT)-1] ^= 1
	badSCT, _ := json.Marshal(r)
	f.Add(data)
	f.Add(badSCT)
	f.Add([]byte(`{"issuer":"MAA=","head":null}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		c := newCert(s.keeper.cfg, good.identity)
		err := restore(c, s.keeper.logs[0], data, time.Now())
		got := c.slot(0)
		if (err == nil) != (got.proofs != nil) {
			t.Fatalf("adopted %v with error %v", got.proofs, err)
		}
		if err == nil && (got.proofs.Head.Size() != want.proofs.Head.Size() || got.proofs.Currency != want.proofs.Currency) {
			t.Error("adopted other proofs")
		}
		// Anyone can negate an ECDSA signature, but the fuzzer will not.
		if got.sct != nil && string(got.sct) != string(want.sct) {
			t.Error("adopted another SCT")
		}
	})
}
