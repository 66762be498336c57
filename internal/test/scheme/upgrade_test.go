package scheme

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/cli"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/x509ext"
)

// v1Full holds all that the first release stored about one log, and the answers that it gave.
const v1Full golden = "testdata/v1-full"

const v1FullSize = 17

func TestReleasedFolderOpensWhole(t *testing.T) { checkWhole(t, v1Full.folder(t)) }

func TestReleasedDatabaseOpensWhole(t *testing.T) { checkWhole(t, v1Full.database(t)) }

func checkWhole(t *testing.T, cfg node.Config) {
	verifyCommand(t, cfg)
	log := reopen(t, cfg, lastHeadTime)
	checkAnswers(t, log)

	old := must(log.client.Head(t.Context()))
	for name, want := range map[string]string{
		"unlogged":                  "",
		"unlogged-blocked":          "key_blocked",
		"unlogged-listed":           "revoked", // by the CA's latest CRL
		"unlogged-delisted":         "revoked", // only by a CRL that the latest has replaced
		"unlogged-under-revoked-ca": "revoked",
	} {
		if _, err := log.client.Submit(t.Context(), v1Full.chain(name)); codeOf(err) != want {
			t.Errorf("submitting %s: got %v, want code %q", name, err, want)
		}
	}
	check(t, log.Close())
	verifyCommand(t, cfg)

	// One new entry logs "unlogged", and one revokes "unlogged-listed".
	log = reopen(t, cfg, lastHeadTime)
	defer log.Close()
	head := must(log.client.Head(t.Context()))
	if old.Size() != v1FullSize || head.Size() != v1FullSize+2 {
		t.Errorf("the log grew from %d entries to %d", old.Size(), head.Size())
	}
	check(t, log.client.CheckConsistent(t.Context(), old, head))
}

func verifyCommand(t *testing.T, cfg node.Config) {
	t.Helper()
	args := []string{"log", "verify", "--dir", string(cfg.Dir), "--store=" + cfg.Store}
	status := cli.Run(t.Context(), args, nil, t.Output(), t.Output())
	if status != 0 {
		t.Fatalf("log verify: exit status %d", status)
	}
}

// An exchange is a request and the release's answer, which is either JSON or Bytes.
type exchange struct {
	Path    string
	Request json.RawMessage // posted, if there is one
	Status  int
	JSON    json.RawMessage
	Bytes   []byte
}

// checkAnswers asks for the head, every entry, status and blob, the revocations, the CRLs and old SCTs.
func checkAnswers(t *testing.T, log reopened) {
	for line := range bytes.Lines(v1Full.read("answers.jsonl")) {
		var want exchange
		check(t, json.Unmarshal(line, &want))

		method := http.MethodGet
		if want.Request != nil {
			method = http.MethodPost
		}
		resp, err := log.http.Do(must(http.NewRequest(method, log.client.Log().URL()+want.Path, bytes.NewReader(want.Request))))
		check(t, err)
		body := must(io.ReadAll(resp.Body))
		check(t, resp.Body.Close())

		same := bytes.Equal(body, want.Bytes)
		if want.JSON != nil {
			same = includes(decode(t, body), decode(t, want.JSON))
		}
		if resp.StatusCode != want.Status || !same {
			t.Errorf("%s is now answered with %d %.500q", want.Path, resp.StatusCode, body)
		}
	}
}

func decode(t *testing.T, text []byte) (value any) {
	check(t, json.Unmarshal(text, &value))
	return value
}

// includes reports whether two JSON values are equal, apart from fields that only got has. A later
// release may add fields.
func includes(got, want any) bool {
	switch want := want.(type) {
	case map[string]any:
		fields, ok := got.(map[string]any)
		for name := range want {
			ok = ok && includes(fields[name], want[name])
		}
		return ok
	case []any:
		items, ok := got.([]any)
		return ok && slices.EqualFunc(items, want, includes)
	default:
		return got == want
	}
}

// A hook is the sink for which the stored alerts wait. It writes a line for each.
type hook struct{ strings.Builder }

func (*hook) Name() string { return "hook" }

func (h *hook) Send(_ context.Context, a alert.Alert) error {
	_, err := fmt.Fprintln(h, a.ID, a.Kind, a.Message)
	return err
}

// Both monitors stopped at entry 8, with four alerts delivered and four waiting. They must deliver
// those that wait, repeat none, and report what has happened since.
func TestReleasedMonitorsResume(t *testing.T) {
	log := reopen(t, v1Full.folder(t), lastHeadTime)
	defer log.Close()

	for state, light := range map[string]bool{"monitor": false, "light-monitor": true} {
		t.Run(state, func(t *testing.T) {
			sink := new(hook)
			cfg := monitor.Config{
				Log: v1Full.identity(), Dir: v1Full.copyOf(t, state), Light: light, HTTP: log.http, Now: lastHeadTime,
				Watch: must(names.ParseSearch("example.com", true)), Sinks: []alert.Sink{sink},
			}
			for range 2 {
				m := must(monitor.Open(t.Context(), cfg))
				report := must(m.Poll(t.Context()))
				check(t, m.Close())
				if report.Size != v1FullSize || sink.String() != string(v1Full.read("alerts.txt")) {
					t.Fatalf("got %+v, and the alerts\n%s", report, sink)
				}
			}
		})
	}
}

func TestReleasedStaplesAreServed(t *testing.T) {
	log := reopen(t, v1Full.folder(t), lastHeadTime)
	defer log.Close()

	s := v1Full.offlineStapler(t)
	for _, name := range []string{"current", "covered"} {
		want := x509ext.NewSCT(log.staple(t, v1Full.cert(name)))
		if scts := served(s, v1Full.chain(name)).SignedCertificateTimestamps; len(scts) != 1 || !bytes.Equal(scts[0], want) {
			t.Errorf("for %s the stapler serves %x", name, scts)
		}
	}
}
