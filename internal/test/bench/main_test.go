package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/test/testenv"
)

// TestSmallRunFillsThePage keeps the command working. It judges no figure.
func TestSmallRunFillsThePage(t *testing.T) {
	testenv.NeedFull(t)
	docs := t.TempDir()
	page := filepath.Join(docs, "performance.md")
	check(os.WriteFile(page, must(os.ReadFile("../../../docs/performance.md")), 0o600))

	parts := slices.DeleteFunc(allParts(), func(p part) bool { return p.name == "peer" }) // which is fetched
	logs := []shape{{logged: 300, current: 100}, allCurrent(500)}
	check(run(t.Context(), options{parts: parts, logs: logs, window: time.Second, rounds: 1, docs: docs, followers: 5, watched: 20}))

	text := string(must(os.ReadFile(page)))
	for want, times := range map[string]int{
		"\n| 300, 100 current |":                               5,
		"| 300, 100 current certificates | 500 certificates |": 1,
		"with 500 in the log":                                  2,
		"| 32 of 32 members | 308 |":                           1,
		"Refreshing 500 certificates":                          1,
		"A CRL revokes 500 certificates":                       1,
	} {
		if got := strings.Count(text, want); got != times {
			t.Errorf("the page has %q %d times, not %d", want, got, times)
		}
	}
	if !strings.Contains(string(must(os.ReadFile(filepath.Join(docs, "proof-size.svg")))), "Currency: 48") {
		t.Error("the chart lacks the proof of currency")
	}
}
