package page_test

import (
	"fmt"
	"html"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
)

const hostile = "<img src=x onerror=alert(1)>\u202e.example.com"

// populated returns a log that has grown over some weeks.
func populated(t *testing.T) *logtest.Log {
	log := logtest.New(t, logtest.Config{})
	for i := range 60 {
		log.Submit(log.Issue(fmt.Sprintf("host%02d.example.net", i)))
		log.Advance(time.Duration(20-i/4) * 50 * time.Minute)
	}
	old := log.Issue("example.com", "www.example.com")
	log.Submit(old)
	log.Advance(time.Hour)
	log.Revoke(old)
	log.Submit(log.Issue("*.example.com"))
	template := log.Issue().Leaf
	template.PublicKey = nil
	template.RawSubject = nil
	template.Subject.CommonName = hostile
	log.Submit(log.IssueFrom(template, nil))
	return log
}

func get(t *testing.T, log *logtest.Log, path string, status int, want ...string) string {
	t.Helper()
	resp, err := http.Get(log.Identity().URL() + "/" + path)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil || resp.StatusCode != status {
		t.Fatalf("%s: status %d, %v", path, resp.StatusCode, err)
	}
	if policy := resp.Header.Get("Content-Security-Policy"); path != "log.json" && !strings.HasPrefix(policy, "default-src 'none';") {
		t.Errorf("%s: policy %q", path, policy)
	}
	contains(t, string(body), want...)
	return string(body)
}

func contains(t *testing.T, page string, want ...string) {
	t.Helper()
	for _, text := range want {
		if !strings.Contains(page, text) {
			t.Errorf("the page lacks %q:\n%s", text, page[strings.Index(page, "<body")+1:])
		}
	}
	if strings.Contains(page, "<img") || strings.Contains(page, "\u202e") {
		t.Error("text from a certificate did not stay text")
	}
}

func link(t *testing.T, page, start string) string {
	t.Helper()
	match := regexp.MustCompile(start + `href="(\?[^"]+)"`).FindStringSubmatch(page)
	if match == nil {
		t.Fatalf("no link after %q", start)
	}
	return html.UnescapeString(match[1])
}

const hostileSearch = "?name=cn:%3Cimg+src=x+onerror=alert(1)%3E%25e2%2580%25ae.example.com"

func TestPage(t *testing.T) {
	log := populated(t)
	get(t, log, "", 200, "Entries</dt><dd>64<", "Current</dt><dd>62<", "Revoked</dt><dd>1<", "30 days ago", "CRLs cover 0 of 62", "/etc/caddy/log.json")
	if served, err := proof.ParseLog([]byte(get(t, log, "log.json", 200))); err != nil || served.ID() != log.Identity().ID() {
		t.Errorf("log.json: %v", err)
	}

	results := get(t, log, "?name=WWW.example.com", 200, `class="revoked"`, ">www.example.com</a>", ">*.example.com</a>")
	get(t, log, link(t, results, "<li><a "), 200, "<li>logged<", "revoked by its own key<", "entry 61")
	first := get(t, log, "?name=example.net&subdomains=on", 200, "host00", "host49")
	if second := get(t, log, link(t, first, `rel="next" `), 200, "host50", "host59"); strings.Contains(second, "host49") || strings.Contains(second, "More<") {
		t.Error("the second page repeats the first, or is not the last")
	}
	get(t, log, link(t, get(t, log, hostileSearch, 200), "<li><a "), 200, "&lt;img src=x")

	get(t, log, "?name=example.org", 200, "No certificates")
	get(t, log, "?name=%3Cimg+x%3E", 400, "is not a host name")
	get(t, log, "?id="+proof.CertID{}.String(), 404, "no certificate with that ID")
}

// CTSTAPLE_SCREENSHOTS names a folder for pictures of the page.
func TestInBrowser(t *testing.T) {
	testenv.NeedFull(t)
	log := populated(t)
	base := log.Identity().URL() + "/"
	console := filepath.Join(t.TempDir(), "console")
	contains(t, testenv.Chromium(t, "--enable-logging", "--log-file="+console, "--dump-dom", base), "<polyline", "Head age")
	if messages, err := os.ReadFile(console); err != nil || strings.Contains(string(messages), "Content Security Policy") {
		t.Errorf("the page breaks its own policy: %s, %v", messages, err)
	}
	history := link(t, get(t, log, hostileSearch, 200), "<li><a ")
	contains(t, testenv.Chromium(t, "--dump-dom", base+history), "&lt;img src=x")

	if dir := os.Getenv("CTSTAPLE_SCREENSHOTS"); dir != "" {
		const dark = "--blink-settings=preferredColorScheme=0"
		testenv.Chromium(t, "--screenshot="+dir+"/page.png", "--window-size=900,1260", base)
		testenv.Chromium(t, "--screenshot="+dir+"/phone.png", "--window-size=390,1300", dark, base)
		testenv.Chromium(t, "--screenshot="+dir+"/search.png", "--window-size=390,700", dark, base+"?name=example.com&subdomains=on")
		testenv.Chromium(t, "--screenshot="+dir+"/search-wide.png", "--window-size=900,600", base+"?name=example.com&subdomains=on")
		testenv.Chromium(t, "--screenshot="+dir+"/history.png", "--window-size=390,900", base+history)
	}
}
