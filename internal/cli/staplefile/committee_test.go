package staplefile

import (
	"errors"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/cosigning"
	"github.com/ctstaple/ctstaple/internal/test/cosigntest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
)

func TestCosignedStapleOutlastsItsQuorum(t *testing.T) {
	log := newLog(t, logtest.Config{})
	stubs := cosigntest.Serve(t, log.Identity(), 2, 3)
	certs := parse(t, log.Issue("site.example"))
	path := newFile(t, 0, log).Path

	for i, step := range []struct {
		after             time.Duration
		conduct           cosigntest.Conduct // of two members
		written           bool
		staples, cosigned int
		err               error
	}{
		{0, cosigntest.Down, true, 1, 0, proof.ErrNotCosigned},
		{time.Minute, cosigntest.Signing, true, 1, 1, nil}, // a first cosignature does not wait for RewriteAfter
		{time.Minute, cosigntest.Signing, false, 0, 0, nil},
		{time.Hour, cosigntest.Lying, true, 2, 1, proof.ErrNotCosigned},
		{time.Minute, cosigntest.Down, false, 0, 0, proof.ErrNotCosigned},
		{3 * time.Hour, cosigntest.Down, true, 1, 0, proof.ErrNotCosigned},
		{time.Minute, cosigntest.Signing, true, 1, 1, nil},
	} {
		log.Advance(step.after)
		stubs.Set(step.conduct, step.conduct)
		f := newFile(t, time.Hour, log) // each run knows only what is in the file
		f.Path = path
		f.Committees = []*cosigning.Client{cosigning.New(stubs.Committee, cosigning.Config{})}

		got, err := f.Update(t.Context(), certs)
		if !errors.Is(err, step.err) || got.Written != step.written || got.Staples != step.staples || got.Cosigned != step.cosigned {
			t.Fatalf("step %d gave %+v, %v", i, got, err)
		}
	}
}
