package ctcompat_test

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/tile"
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

// buildCertspotter builds the release that testdata pins, since Debian's may be too old to read tiles.
func buildCertspotter(t *testing.T) string {
	testenv.NeedFull(t)
	binary := filepath.Join(t.TempDir(), "certspotter")
	cmd := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", binary, "software.sslmate.com/src/certspotter/cmd/certspotter")
	cmd.Dir = "testdata/certspotter"
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("building certspotter: %v\n%s", err, out)
	}
	return binary
}

// A spotter is a certspotter with its folder. It follows one log.
type spotter struct {
	t            *testing.T
	program, dir string
}

// newSpotter lists the log at its own URL, or as a tiled log if monitoringURL is not empty.
func newSpotter(t *testing.T, program string, h *history, monitoringURL, watchlist string) *spotter {
	list, urls := "logs", fmt.Sprintf(`"url": %q`, h.log.Identity.URL()+"/")
	if monitoringURL != "" {
		list, urls = "tiled_logs", fmt.Sprintf(`"submission_url": %q, "monitoring_url": %q`, h.log.Identity.URL()+"/", monitoringURL+"/")
	}
	id := h.log.Identity.ID()
	encode := base64.StdEncoding.EncodeToString
	logs := fmt.Sprintf(`{"operators": [{"name": "test", %q: [{"log_id": %q, "key": %q, %s, "mmd": 86400}]}]}`,
		list, encode(id[:]), encode(h.key()), urls)

	s := &spotter{t: t, program: program, dir: t.TempDir()}
	check(t, os.WriteFile(filepath.Join(s.dir, "logs.json"), []byte(logs), 0o600))
	check(t, os.WriteFile(filepath.Join(s.dir, "watchlist"), []byte(watchlist), 0o600))
	return s
}

// runUntil runs certspotter until the condition holds, and returns what it printed.
func (s *spotter) runUntil(what string, condition func() bool, flags ...string) string {
	s.t.Helper()
	// A request for anything but loopback would come here.
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.t.Errorf("certspotter tried to reach %s", r.Host)
		w.WriteHeader(http.StatusForbidden)
	}))
	defer proxy.Close()
	cmd := exec.Command(s.program, append(flags, "-logs", "logs.json", "-watchlist", "watchlist", "-state_dir", "state", "-stdout")...)
	cmd.Dir = s.dir
	cmd.Env = []string{"HOME=" + s.dir, "HTTP_PROXY=" + proxy.URL, "HTTPS_PROXY=" + proxy.URL}
	output := start(s.t, cmd)

	tlstest.Eventually(s.t, what, condition)
	check(s.t, cmd.Process.Signal(os.Interrupt))
	_ = cmd.Wait() // its status after a signal differs between releases
	if malformed := s.files("malformed_entries/*"); len(malformed) > 0 {
		s.t.Errorf("certspotter could not read %q", malformed)
	}
	return output()
}

// files finds what certspotter has stored about the log.
func (s *spotter) files(pattern string) []string {
	return crltest.Must(filepath.Glob(filepath.Join(s.dir, "state", "logs", "*", pattern)))
}

// verify waits for a head to be recorded as verified: what certspotter has read hashes to its root.
func (s *spotter) verify(size int, flags ...string) string {
	s.t.Helper()
	return s.runUntil("certspotter to verify the log", func() bool {
		return slices.ContainsFunc(s.files("state.json"), func(file string) bool {
			return strings.Contains(string(crltest.Must(os.ReadFile(file))), fmt.Sprintf(`"tree_size":%d,`, size))
		})
	}, flags...)
}

// ageHead spares the five minutes for which certspotter holds off a partial tile. It counts
// them from the date of the head's file.
func (s *spotter) ageHead(size int) {
	heads := fmt.Sprintf("unverified_sths/%d-*.json", size)
	s.runUntil("certspotter to see a new head", func() bool { return len(s.files(heads)) > 0 })
	for _, file := range s.files(heads) {
		check(s.t, os.Chtimes(file, time.Time{}, time.Now().Add(-time.Hour)))
	}
}

func wantReports(t *testing.T, output string, names ...string) {
	t.Helper()
	missing := slices.ContainsFunc(names, func(name string) bool { return !strings.Contains(output, name) })
	if missing || strings.Count(output, "DNS Name") != len(names) {
		t.Errorf("want a report of each of %q, and no other:\n%s", names, output)
	}
}

func TestCertspotterReportsAWatchedName(t *testing.T) {
	certspotter := testenv.Program(t, "certspotter")
	h := newHistory(t)
	h.unfold(t, func() {})
	h.log.Admit(h.ca.Issue("www.watched.test"), h.ca.Issue("pre.watched.test", crltest.IsPrecert))

	s := newSpotter(t, certspotter, h, "", ".watched.test\n")
	wantReports(t, s.verify(unfolded+2), "www.watched.test", "pre.watched.test")
}

func TestCertspotterReadsTilesThroughACache(t *testing.T) {
	certspotter := buildCertspotter(t)
	h := newHistory(t)
	c := startCache(t, h.log)
	const watchlist = ".watched.test\nunseen.test\n"

	// A full tile, with every kind of entry. Only its revocation has put "unseen.test" in the log.
	h.unfold(t, func() {})
	h.fill(t, tile.FullWidth-unfolded)
	first := newSpotter(t, certspotter, h, c.url, watchlist)
	wantReports(t, first.verify(tile.FullWidth), "unseen.test", "unseen.test")

	// A partial tile, with every kind again.
	const size = tile.FullWidth + unfolded + 2
	h.unfold(t, func() {})
	h.log.Admit(h.ca.Issue("www.watched.test"), h.ca.Issue("pre.watched.test", crltest.IsPrecert))
	first.ageHead(size)
	wantReports(t, first.verify(size), "unseen.test", "unseen.test", "www.watched.test", "pre.watched.test")

	second := newSpotter(t, certspotter, h, c.url, "www.watched.test\n")
	second.ageHead(size)
	wantReports(t, second.verify(size), "www.watched.test")

	// One that starts at the end builds the tree's edge from hash tiles, and checks it against the root.
	newSpotter(t, certspotter, h, c.url, watchlist).verify(size, "-start_at_end")

	issuer := fmt.Sprintf("/issuer/%x", sha256.Sum256(h.ca.Chain[0].Raw))
	for _, path := range []string{"/tile/data/000", "/tile/data/001.p/18", "/tile/0/001.p/18", "/tile/1/000.p/1", issuer} {
		c.wantMisses(path, 1)
	}
	c.wantMisses(api.PathEntries, 0)
}
