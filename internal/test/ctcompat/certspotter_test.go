package ctcompat_test

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
)

// start runs a program until the test ends, and returns a reader of all that it has printed.
func start(t *testing.T, cmd *exec.Cmd) (output func() string) {
	file := crltest.Must(os.Create(filepath.Join(t.TempDir(), "output")))
	defer file.Close()
	cmd.Stdout, cmd.Stderr = file, file
	check(t, cmd.Start())
	output = func() string { return string(crltest.Must(os.ReadFile(file.Name()))) }
	t.Cleanup(func() {
		_ = cmd.Process.Kill() // it may have ended
		_ = cmd.Wait()
		if t.Failed() {
			t.Logf("%s printed:\n%s", cmd, output())
		}
	})
	return output
}

func TestCertspotterReportsAWatchedName(t *testing.T) {
	certspotter := testenv.Program(t, "certspotter")
	h := newHistory(t)
	h.unfold(t, func() {})
	h.log.Admit(h.ca.Issue("www.watched.test"), h.ca.Issue("pre.watched.test", crltest.IsPrecert))

	dir := t.TempDir()
	id := h.log.Identity.ID()
	encode := base64.StdEncoding.EncodeToString
	logs := fmt.Sprintf(`{"operators": [{"name": "test", "logs": [{"log_id": %q, "key": %q, "url": %q, "mmd": 86400}]}]}`,
		encode(id[:]), encode(h.key()), h.log.Identity.URL()+"/")
	check(t, os.WriteFile(filepath.Join(dir, "logs.json"), []byte(logs), 0o600))
	check(t, os.WriteFile(filepath.Join(dir, "watchlist"), []byte(".watched.test\n"), 0o600))
	// A request for anything but loopback would come here.
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		t.Errorf("certspotter tried to reach %s", r.Host)
		w.WriteHeader(http.StatusForbidden)
	}))
	t.Cleanup(proxy.Close)
	cmd := exec.Command(certspotter, "-logs", "logs.json", "-watchlist", "watchlist", "-state_dir", "state", "-stdout")
	cmd.Dir = dir
	cmd.Env = []string{"HOME=" + dir, "HTTP_PROXY=" + proxy.URL, "HTTPS_PROXY=" + proxy.URL}
	output := start(t, cmd)

	// It records a head as verified once the entries it has read hash to that head's root.
	tlstest.Eventually(t, "certspotter has verified the log", func() bool {
		for _, file := range crltest.Must(filepath.Glob(filepath.Join(dir, "state", "logs", "*", "state.json"))) {
			if strings.Contains(string(crltest.Must(os.ReadFile(file))), fmt.Sprintf(`"tree_size":%d`, unfolded+2)) {
				return true
			}
		}
		return false
	})
	got := output()
	if strings.Count(got, "DNS Name") != 2 || !strings.Contains(got, "www.watched.test") || !strings.Contains(got, "pre.watched.test") {
		t.Error("want a report of each watched name, and no other")
	}
	if malformed := crltest.Must(filepath.Glob(filepath.Join(dir, "state", "logs", "*", "malformed_entries", "*"))); len(malformed) > 0 {
		t.Errorf("certspotter could not read %q", malformed)
	}
}
