package cli

import (
	"crypto/x509"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
)

// wantExit runs a command, checks its exit status and that it says each thing, and returns its
// standard output.
func wantExit(t *testing.T, status int, args []string, says ...string) string {
	t.Helper()
	var stdout, stderr strings.Builder
	got := Run(t.Context(), args, strings.NewReader(""), &stdout, &stderr)
	all := stdout.String() + stderr.String()
	if got != status {
		t.Fatalf("%q exits %d, want %d:\n%s", args, got, status, all)
	}
	for _, text := range says {
		if !strings.Contains(all, text) {
			t.Errorf("%q does not say %q:\n%s", args, text, all)
		}
	}
	return stdout.String()
}

func succeeds(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestLogVerify(t *testing.T) {
	dir, backup := logdir.Dir(t.TempDir()), filepath.Join(t.TempDir(), "data")
	verify := []string{"log", "verify", "--dir", string(dir)}
	wantExit(t, 2, verify, "holds no log")
	ca, err := testca.New(time.Now)
	succeeds(t, err)
	_, err = dir.Init("http://127.0.0.1", []*x509.Certificate{ca.Root}, time.Hour)
	succeeds(t, err)
	wantExit(t, 2, verify, "no embedded store")

	for i := range 2 {
		n, err := node.Open(t.Context(), node.Config{Dir: dir})
		succeeds(t, err)
		cert, err := ca.Sign(ca.Template("example.com"), nil)
		succeeds(t, err)
		_, err = n.Log.Submit(t.Context(), chain.Chain{cert.Leaf, ca.Intermediate, ca.Root})
		succeeds(t, err)
		wantExit(t, 2, verify) // the store is in use
		succeeds(t, n.Close())
		if i == 0 {
			succeeds(t, os.CopyFS(backup, os.DirFS(dir.DataDir())))
		}
	}
	for _, secret := range []string{"signing.key", "accumulator.key"} {
		succeeds(t, os.Remove(filepath.Join(string(dir), secret)))
	}
	wantExit(t, 0, verify, "consistent", "part of this history")
	wantExit(t, 0, append(verify, "--json"), `"consistent":true,"entries":2`)
	wantExit(t, 2, append(verify, "--last-head", filepath.Join(string(dir), "mistyped")), "mistyped")

	scratch := t.TempDir()
	wantExit(t, 0, append(verify, "--cache-dir", scratch, "--cache-mib", "1"), "consistent")
	succeeds(t, os.Remove(scratch)) // it is empty again
	wantExit(t, 2, append(verify, "--cache-dir", scratch), "--cache-dir", scratch)

	succeeds(t, os.RemoveAll(dir.DataDir()))
	succeeds(t, os.Rename(backup, dir.DataDir()))
	wantExit(t, 1, verify, "damaged", "old backup")
	wantExit(t, 1, append(verify, "--json"), `"consistent":false`)

	elsewhere := filepath.Join(t.TempDir(), "last-head")
	succeeds(t, os.Rename(dir.AnchorFile(), elsewhere))
	wantExit(t, 0, verify, "would not show")
	wantExit(t, 1, append(verify, "--last-head", elsewhere), "old backup")
	succeeds(t, os.WriteFile(dir.AnchorFile(), make([]byte, 8192), 0o600))
	wantExit(t, 1, verify, "holds no head")
}
