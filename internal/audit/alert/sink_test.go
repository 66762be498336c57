package alert

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ctstaple/ctstaple/internal/test/testenv"
)

func script(t *testing.T, body string) (_ Command, dir string) {
	dir = t.TempDir()
	path := filepath.Join(dir, "notify")
	if err := os.WriteFile(path, []byte("#!/bin/sh\ncd '"+dir+"'\n"+body), 0o700); err != nil {
		t.Fatal(err)
	}
	command, err := NewCommand(path)
	if err != nil {
		t.Fatal(err)
	}
	return command, dir
}

func TestCommandGetsTextAsText(t *testing.T) {
	command, dir := script(t, `cat >input; printf %s "$CTSTAPLE_ALERT_MESSAGE" >message`)
	sent := Alert{ID: "1", Kind: NewCertificate, Message: "$(touch ran) `touch ran`; \x1b[2J\n\x00"}
	if err := command.Send(t.Context(), sent); err != nil {
		t.Fatal(err)
	}
	input, _ := os.ReadFile(filepath.Join(dir, "input"))
	var got Alert
	if err := json.Unmarshal(input, &got); err != nil || got != sent {
		t.Errorf("standard input was %s", input)
	}
	message, _ := os.ReadFile(filepath.Join(dir, "message"))
	if !strings.HasPrefix(string(message), "$(touch ran) `touch ran`; ") || strings.ContainsAny(string(message), "\x1b\n") {
		t.Errorf("the environment had %q", message)
	}
	if _, err := os.Stat(filepath.Join(dir, "ran")); err == nil {
		t.Error("the message was run")
	}
}

func TestFailedCommandIsNoDelivery(t *testing.T) {
	command, _ := script(t, "echo no mail server; exit 3")
	if err := command.Send(t.Context(), Alert{}); err == nil || !strings.Contains(err.Error(), "no mail server") {
		t.Errorf("got %v", err)
	}
}

func TestWebhook(t *testing.T) {
	sent := Alert{ID: "1", Kind: Test, Message: "hello"}
	received := make(chan Alert, 1)
	mux := http.NewServeMux()
	mux.HandleFunc("/takes/secret", func(_ http.ResponseWriter, r *http.Request) {
		var a Alert
		if json.NewDecoder(r.Body).Decode(&a) == nil && r.Header.Get("Idempotency-Key") == a.ID {
			received <- a
		}
	})
	mux.Handle("/redirects/secret", http.RedirectHandler("/takes/secret", http.StatusFound))
	mux.HandleFunc("/hangs-up/secret", func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	server := httptest.NewServer(mux)
	defer server.Close()

	for path, delivers := range map[string]bool{"/takes": true, "/redirects": false, "/hangs-up": false, "/missing": false} {
		hook, err := NewWebhook(server.URL + path + "/secret")
		if err != nil {
			t.Fatal(err)
		}
		err = hook.Send(t.Context(), sent)
		if (err == nil) != delivers {
			t.Errorf("%s: %v", path, err)
		}
		if strings.Contains(hook.Name(), "secret") || err != nil && strings.Contains(err.Error(), "secret") {
			t.Errorf("the path shows in %q or %v", hook.Name(), err)
		}
	}
	if len(received) != 1 || <-received != sent {
		t.Error("the alert did not arrive as it was sent")
	}
}

func TestPagerDutyExample(t *testing.T) {
	testenv.Program(t, "jq")
	testenv.Program(t, "curl")
	type event struct {
		Key     string `json:"routing_key"`
		Action  string `json:"event_action"`
		Dedup   string `json:"dedup_key"`
		Payload struct{ Summary, Source, Severity string }
	}
	events := make(chan event, 1)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var e event
		err := json.NewDecoder(r.Body).Decode(&e)
		if p := e.Payload; err != nil || e.Key != "key" || p.Summary == "" || len(p.Summary) > 1024 || p.Source == "" || p.Severity == "" {
			w.WriteHeader(http.StatusBadRequest)
			return
		}
		events <- e
		w.WriteHeader(http.StatusAccepted)
	}))
	defer server.Close()
	t.Setenv("PAGERDUTY_URL", server.URL)
	t.Setenv("PAGERDUTY_ROUTING_KEY", "key")

	const notify = Command("../../../examples/pagerduty/notify")
	outage := Alert{ID: "1", Kind: Unreachable, Message: strings.Repeat("down ", 300)}
	for action, a := range map[string]Alert{"trigger": outage, "resolve": {ID: "2", Kind: Recovered, Message: "up", Resolves: outage.ID}} {
		if err := notify.Send(t.Context(), a); err != nil {
			t.Fatal(err)
		}
		if e := <-events; e.Action != action || e.Dedup != outage.ID {
			t.Errorf("%s: got %+v", a.Kind, e)
		}
	}
	t.Setenv("PAGERDUTY_ROUTING_KEY", "wrong")
	if err := notify.Send(t.Context(), outage); err == nil {
		t.Error("a refused event counts as delivered")
	}
}
