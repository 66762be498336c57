//go:build unix

package faults

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
)

func wantUncachedOutage(t *testing.T, r *replica, path string) {
	t.Helper()
	if w := get(r, path); w.Code != http.StatusServiceUnavailable || w.Header().Get("Cache-Control") != "no-store" {
		t.Errorf("%s: %d with %v, want 503 and no-store", path, w.Code, w.Header())
	}
}

func TestReplicasServeTheSameTiles(t *testing.T) {
	s := newSite(t)
	disk := s.openStore(vfs.NewMem())
	var away atomic.Bool
	writer := s.mustOpen(ctlog.Config{Store: shared{newProxy(disk, nil)}})
	reader := s.mustOpen(ctlog.Config{Store: shared{newProxy(disk, func(_ string, run func() error) error {
		if away.Load() {
			return errors.New("the database is away")
		}
		return run()
	})}})
	s.route(writer)

	s.write()
	issuer := fmt.Sprintf("/issuer/%x", sha256.Sum256(s.ca.Intermediate.Raw))
	for _, path := range []string{"/tile/data/000.p/3", "/tile/0/000.p/3", issuer} {
		got, want := get(reader, path), get(writer, path)
		if got.Code != http.StatusOK || got.Body.String() != want.Body.String() {
			t.Errorf("%s: the other replica answered %d %q, want %q", path, got.Code, got.Body, want.Body)
		}
	}

	// A replica that is cut off denies no tile, and lets no cache keep its failure.
	away.Store(true)
	s.write()
	for _, path := range []string{"/tile/data/000.p/6", "/tile/0/000.p/6", "/tile/data/000.p/3"} {
		wantUncachedOutage(t, reader, path)
	}
}
