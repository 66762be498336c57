package main

import (
	"os"
	"path/filepath"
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
	run(t.Context(), options{small: 100, medium: 200, large: 9000, window: time.Second, docs: docs})
	run(t.Context(), options{revocation: true, followers: 5, watched: 20, large: 500, docs: docs})
	for want, file := range map[string]string{
		"| 100 certificates | 200 certificates | 9,000 certificates |": page,
		"A CRL revokes 500 certificates":                               page,
		"Currency: 48":                                                 docs + "/proof-size.svg",
	} {
		if !strings.Contains(string(must(os.ReadFile(file))), want) {
			t.Errorf("%s lacks %q", file, want)
		}
	}
}
