package alert

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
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
