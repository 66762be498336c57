package scheme

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
)

// goldenFeedPart is the feed of the v1 log from entry 1, under its last head.
const goldenFeedPart = "testdata/feed-v1/part.bin"

func TestGoldenFeedPart(t *testing.T) {
	log := reopen(t, v1.folder(t), lastHeadTime)
	defer log.Close()
	client := api.Client{URL: v1.identity().URL(), HTTP: log.http}
	served := must(client.Feed(t.Context(), api.FeedQuery{Start: 1, HasStart: true}))
	if !bytes.Equal(served, must(os.ReadFile(goldenFeedPart))) {
		t.Errorf("the part is now %x", served)
	}

	part := must(v1.identity().VerifyFeedPart(served))
	head := must(log.client.Head(t.Context())).Signed()
	if want := (proof.FeedPosition{Size: head.Size, ChronRoot: head.ChronRoot, Time: head.Time}); part.End != want {
		t.Errorf("it ends at %+v, not at the head", part.End)
	}
	for name, want := range map[string]bool{"withdrawn": true, "compromised": true, "listed": true, "expired": false, "current": false} {
		if slices.Contains(part.IDs, v1.cert(name).ID) != want {
			t.Errorf("%s is listed: %v", name, !want)
		}
	}
}

func FuzzFeedPart(f *testing.F) {
	log := v1.identity()
	golden := must(os.ReadFile(goldenFeedPart))
	f.Add(golden)
	f.Add(golden[:len(golden)-len(proof.CertID{})])
	f.Add(append(slices.Clone(golden), make([]byte, 100*len(proof.CertID{}))...))
	f.Fuzz(func(t *testing.T, b []byte) {
		part, err := log.VerifyFeedPart(b)
		switch {
		case err == nil && (!bytes.Equal(b, golden) || !bytes.Equal(part.Bytes(), b)):
			t.Errorf("accepted %x", b)
		case err != nil && !errors.Is(err, proof.ErrMalformed) && !errors.Is(err, proof.ErrBadSignature):
			t.Errorf("refused with %v", err)
		}
	})
}

// Clients keep the log.json that they were given, and with it go on accepting older staples.
func TestLoweringTheValidityForgetsNoRevocation(t *testing.T) {
	w := newWorld(t, logtest.Config{ValidFor: 4 * time.Hour})
	cert := w.Issue("a.example")
	w.Revoke(cert)
	lowered := bytes.Replace(must(os.ReadFile(w.File())), []byte("4h0m0s"), []byte("10m"), 1)
	check(t, os.WriteFile(w.File(), lowered, 0o644))
	if got := must(proof.LoadLog(w.File())).ValidFor(); got != 10*time.Minute {
		t.Fatalf("the validity is %v", got)
	}

	client := api.Client{URL: w.Identity().URL()}
	for _, want := range [][]proof.CertID{{identified(cert).ID}, {identified(cert).ID}, nil} {
		w.Restart()
		w.Advance(100 * time.Minute)
		if list := must(w.client.RecentRevocations(t.Context())); !slices.Equal(list.IDs, want) {
			t.Errorf("the list has %v, want %v", list.IDs, want)
		}
		encoded := must(client.Feed(t.Context(), api.FeedQuery{After: w.Now().Add(-4 * time.Hour)}))
		if part := must(w.Identity().VerifyFeedPart(encoded)); !slices.Equal(part.IDs, want) {
			t.Errorf("the feed has %v, want %v", part.IDs, want)
		}
	}
}
