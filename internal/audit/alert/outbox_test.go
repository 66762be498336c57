package alert

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/ctstaple/ctstaple/internal/audit/state"
	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/proof"
)

// A receiver takes the alerts for which answer returns nil.
type receiver struct {
	name   string
	answer func(Alert) error
	tries  int
	got    []Alert
}

func (r *receiver) Name() string { return r.name }

func (r *receiver) Send(_ context.Context, a Alert) error {
	r.tries++
	if r.answer != nil {
		if err := r.answer(a); err != nil {
			return err
		}
	}
	r.got = append(r.got, a)
	return nil
}

func (r *receiver) messages() (messages []string) {
	for _, a := range r.got {
		messages = append(messages, a.Message)
	}
	return messages
}

// A desk is an outbox in a folder, with a clock that only the test moves.
type desk struct {
	*Outbox
	t      *testing.T
	dir    string
	folder *state.Folder
	now    time.Time
}

func newDesk(t *testing.T) *desk {
	d := &desk{t: t, dir: t.TempDir()}
	d.open()
	t.Cleanup(func() { d.check(d.folder.Close()) })
	return d
}

func (d *desk) check(err error) {
	d.t.Helper()
	if err != nil {
		d.t.Fatal(err)
	}
}

func (d *desk) open() {
	log, err := proof.LoadLog("../evidence/testdata/log.json")
	d.check(err)
	d.folder, err = state.Open(d.t.Context(), d.dir, log.ID(), slog.New(slog.DiscardHandler))
	d.check(err)
	d.Outbox, err = OpenOutbox(d.t.Context(), log, d.folder, func() time.Time { return d.now })
	d.check(err)
}

// deliver restarts first, as a monitor that is run with --once does.
func (d *desk) deliver(sinks ...Sink) error {
	d.check(d.folder.Commit(d.t.Context()))
	d.check(d.folder.Close())
	d.open()
	return d.Deliver(d.t.Context(), sinks, func(wait func()) { wait() })
}

func TestRefusedAlertsHoldUpNoOther(t *testing.T) {
	refusal := errors.New("refused")
	for name, tc := range map[string]struct {
		refused int
		err     error
		takes   time.Duration
		tries   []int // by the end of each round
	}{
		"a few":        {refused: 20, err: refusal, tries: []int{21}},
		"very many":    {refused: maxFailures + 5, err: refusal, tries: []int{maxFailures, 2*maxFailures + 1}},
		"one hangs":    {refused: 1, err: refusal, takes: sendTimeout, tries: []int{2}},
		"three hang":   {refused: 3, err: refusal, takes: sendTimeout, tries: []int{2, 5}},
		"rate-limited": {refused: 1, err: errSlowDown, tries: []int{1, 3}},
	} {
		t.Run(name, func(t *testing.T) {
			d := newDesk(t)
			for i := range tc.refused {
				d.Raise(fmt.Sprint(i), Alert{Message: "bad"})
			}
			d.Raise("last", Alert{Message: "good"})
			hook := &receiver{answer: func(a Alert) error {
				if a.Message == "good" {
					return nil
				}
				d.now = d.now.Add(tc.takes)
				return tc.err
			}}

			for _, tries := range tc.tries {
				if err := d.deliver(hook); !errors.Is(err, tc.err) || hook.tries != tries {
					t.Fatalf("got %v after %d tries, want %d", err, hook.tries, tries)
				}
			}
			if !slices.Equal(hook.messages(), []string{"good"}) {
				t.Fatalf("got %v", hook.messages())
			}
			hook.answer = nil
			d.check(d.deliver(hook))
			if pending, _ := d.Pending(); pending != 0 || len(hook.got) != tc.refused+1 {
				t.Errorf("%d alerts were delivered, and %d are left", len(hook.got), pending)
			}
		})
	}
}

func TestSlowReceiverHoldsUpNoOther(t *testing.T) {
	d := newDesk(t)
	d.Raise("1", Alert{})
	served := make(chan struct{})
	slow := &receiver{name: "slow", answer: func(Alert) error {
		select {
		case <-served:
			return nil
		case <-time.After(time.Minute):
			return errors.New("the other receiver was kept waiting")
		}
	}}
	d.check(d.deliver(slow, &receiver{name: "quick", answer: func(Alert) error {
		close(served)
		return nil
	}}))
}

func TestAllClearNeverOvertakesItsAlert(t *testing.T) {
	d := newDesk(t)
	d.Raise("outage", Alert{Kind: Unreachable, Message: "down"})
	d.Raise("over", Alert{Kind: Recovered, Message: "up", Resolves: "outage"})
	hook := &receiver{answer: func(a Alert) error {
		if a.Kind == Unreachable {
			return errors.New("not now")
		}
		return nil
	}}
	if err := d.deliver(hook); err == nil || len(hook.got) > 0 {
		t.Fatalf("got %v, %v", hook.messages(), err)
	}
	hook.answer = nil
	d.check(d.deliver(hook))
	if !slices.Equal(hook.messages(), []string{"down", "up"}) || hook.got[1].Resolves != hook.got[0].ID {
		t.Errorf("got %+v", hook.got)
	}
}

func TestAlertsAreBounded(t *testing.T) {
	for _, filler := range []string{`"`, `\`, "<", "`", "é", "a"} {
		long := strings.Repeat(filler, 5000)
		for _, name := range []string{long, filler} {
			huge := Alert{Kind: NewCertificate, Message: long, Certificate: &Certificate{
				Name: long, Summary: &certtext.Summary{Names: slices.Repeat([]string{name}, 2048), Issuer: long, Serial: long},
			}}
			d := newDesk(t)
			d.Raise("new", huge)
			d.folder.Stage(state.PrefixOutbox+"old", delivery{Key: state.PrefixOutbox + "old", Alert: huge}) // as the first release did
			hook := new(receiver)
			d.check(d.deliver(hook))

			for _, a := range hook.got {
				line, err := a.line()
				if c := a.Certificate; err != nil || len(line) > 16<<10 || !utf8.ValidString(a.Message) || len(c.Names) == 0 || len(c.Names)+c.MoreNames != 2048 {
					t.Errorf("with %s: %d bytes, %d names and %d more, %v", filler, len(line), len(c.Names), c.MoreNames, err)
				}
			}
			if len(hook.got) != 2 {
				t.Fatalf("%d alerts came", len(hook.got))
			}
		}
	}
}

func TestChatTextHasNoMarkup(t *testing.T) {
	line, err := Alert{Kind: NewCertificate, Message: "for a.test ```<!channel> &lt; [here](https://evil.test)"}.line()
	var got struct{ Text string }
	if err := errors.Join(err, json.Unmarshal(line, &got)); err != nil {
		t.Fatal(err)
	}
	parts := strings.Split(got.Text, "```")
	if len(parts) != 3 || parts[0] != "ctstaple monitor: certificate\n" || !strings.Contains(parts[1], "for a.test") || strings.ContainsAny(parts[1], "`<>&") || parts[2] != "" {
		t.Errorf("got %q", got.Text)
	}
}
