//go:build unix

package caddyplugin

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/ctstaple/ctstaple/internal/test/tlstest"
)

// hang makes reads of a file block, as on a dead mount. The result waits for a reader to be stuck there.
func hang(t *testing.T, path string) (awaitReader func()) {
	check(t, os.MkdirAll(filepath.Dir(path), 0o700))
	pipe := filepath.Join(t.TempDir(), "pipe")
	check(t, syscall.Mkfifo(pipe, 0o600))
	check(t, os.RemoveAll(path))
	check(t, os.Symlink(pipe, path))
	return func() {
		tlstest.Eventually(t, "a reader", func() bool {
			writer, err := os.OpenFile(pipe, os.O_WRONLY|syscall.O_NONBLOCK, 0)
			if err == nil {
				t.Cleanup(func() { writer.Close() })
			}
			return err == nil
		})
	}
}

func (r *rig) wantReloadToReturn(config []byte) {
	r.t.Helper()
	done := make(chan error, 1)
	go func() { done <- r.tryLoad(config) }()
	select {
	case err := <-done:
		check(r.t, err)
	case <-time.After(time.Minute):
		r.t.Fatal("the reload hangs")
	}
}

func TestHungReadOfAStapleHangsNoReload(t *testing.T) {
	w, r := newWorldRig(t)
	config := r.config(w.globals(r), w.site(r, "site.example"))
	check(t, r.tryLoad(config))
	r.awaitGood("site.example")
	check(t, caddy.Stop())
	records, err := filepath.Glob(filepath.Join(r.dir, "storage", "ctstaple", "staples", "*", "*.json"))
	check(t, err)

	awaitReader := hang(t, records[0])
	check(t, r.tryLoad(config))
	awaitReader()
	r.awaitGood("site.example")
	r.wantReloadToReturn(config)
	r.visit("site.example", nil)
}

func TestHungReadInAReplacementHangsNoReload(t *testing.T) {
	w, r := newWorldRig(t)
	config := r.config(w.globals(r), w.site(r, "site.example"))
	check(t, r.tryLoad(config))
	r.awaitGood("site.example")
	old := r.storedKeyPair("site.example")

	// The history is read with the cluster's lock held, which the next configuration needs.
	history := filepath.Join(r.dir, "storage", "ctstaple", "replacements", "site.example.json")
	awaitReader := hang(t, history)
	r.Revoke(old)
	awaitReader()
	check(t, os.Remove(history))
	r.wantReloadToReturn(config)
	r.wantReplaced(old)
}
