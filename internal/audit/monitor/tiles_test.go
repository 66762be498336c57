package monitor_test

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/tile"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/store/embedded"
)

// growTo logs certificates, many at once, until the log has size entries.
func (h *honest) growTo(size uint64) {
	log := h.Node().Log
	var wg sync.WaitGroup
	for i := must(log.Head()).Size; i < size; i++ {
		c := h.ca.Issue(fmt.Sprintf("h%d.test", i))
		wg.Go(func() {
			if _, err := log.Submit(h.t.Context(), c.Chain); err != nil {
				h.t.Error(err)
			}
		})
		if i%128 == 0 {
			wg.Wait()
		}
	}
	wg.Wait()
}

// A cdn stands between a monitor and its log.
type cdn struct {
	change func(path string, body []byte) []byte // nil for a 404

	mu     sync.Mutex
	starts []string // of the requests for get-entries
}

func (c *cdn) use(cfg *monitor.Config) { cfg.HTTP = &http.Client{Transport: c} }

func (c *cdn) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.URL.Path == api.PathEntries {
		c.mu.Lock()
		c.starts = append(c.starts, req.URL.Query().Get("start"))
		c.mu.Unlock()
	}
	resp, err := http.DefaultTransport.RoundTrip(req)
	if err != nil || c.change == nil {
		return resp, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return nil, err
	}

	w := httptest.NewRecorder()
	if body = c.change(req.URL.Path, body); body == nil {
		w.WriteHeader(http.StatusNotFound)
	}
	_, _ = w.Write(body)
	return w.Result(), nil
}

// under returns a change to the answers for the paths with a prefix.
func under(prefix string, change func([]byte) []byte) func(string, []byte) []byte {
	return func(path string, body []byte) []byte {
		if strings.HasPrefix(path, prefix) {
			return change(body)
		}
		return body
	}
}

func TestTiles(t *testing.T) {
	t.Parallel()
	h := newHonest(t)
	h.growTo(tile.FullWidth + 4)
	reorderIssuers := func(body []byte) (changed []byte) {
		entries := must(tile.ParseData(body, tile.FullWidth))
		slices.Reverse(entries[7].Issuers)
		for _, e := range entries {
			changed = must(e.Append(changed))
		}
		return changed
	}
	flip := func(body []byte) []byte {
		body[100] ^= 1
		return body
	}

	for name, c := range map[string]struct {
		change func(string, []byte) []byte
		starts []string
	}{
		"sound":                {nil, []string{"256"}},
		"none, as in release":  {under("/tile/", func([]byte) []byte { return nil }), []string{"0"}},
		"cut short":            {under("/tile/", func(body []byte) []byte { return body[:1000] }), []string{"0"}},
		"with a changed leaf":  {under("/tile/", flip), []string{"0"}},
		"with a wrong issuer":  {under(api.PathIssuer, flip), []string{"0"}},
		"with a changed chain": {under("/tile/", reorderIssuers), []string{"256", "7"}},
	} {
		between := &cdn{change: c.change}
		report, err := h.owner(between.use).Poll(t.Context())
		slices.Sort(between.starts)
		if want := (monitor.Report{Size: 260, Checked: 260}); report != want || err != nil || !slices.Equal(between.starts, c.starts) {
			t.Errorf("tiles that are %s: got %+v and %v, with get-entries from %v", name, report, err, between.starts)
		}
	}
}

func TestFaultInTheMiddleOfATile(t *testing.T) {
	t.Parallel()
	r := newRogue(t)
	for i := range tile.FullWidth {
		d := deed{cert: r.ca.Issue(fmt.Sprintf("h%d.test", i), also("example.com")), event: entry.Issued}
		if i == 100 {
			d.hideName = 2
		}
		r.do(d)
	}
	between := &cdn{change: func(path string, body []byte) []byte {
		for _, issuer := range r.ca.Chain {
			if path == fmt.Sprintf("%s%x", api.PathIssuer, sha256.Sum256(issuer.Raw)) {
				return issuer.Raw
			}
		}
		if path != "/tile/data/000" {
			return body
		}
		var data []byte
		for _, e := range r.entries {
			data = must(tile.NewEntry(e.Leaf, entry.Extra{Issuers: r.ca.Chain.Raw()}).Append(data))
		}
		return data
	}}

	o := newOwner(t, r.log, r.world, between.use)
	o.convict(evidence.BadEntry, "entry 100: its search root")
	o.restart()
	if report, err := o.Poll(t.Context()); report.Checked != 100 || !errors.Is(err, monitor.ErrMisbehaved) || len(between.starts) > 0 {
		t.Errorf("got %+v and %v, with get-entries from %v", report, err, between.starts)
	}
}

// A start reads only the last leaves of a log that has more than a page of them.
func TestLargerLog(t *testing.T) {
	t.Parallel()
	h := newHonest(t)
	between := new(cdn)
	o := h.owner(between.use, tinyCache, watching("h1100.test"))
	h.growTo(10)
	o.poll()
	h.growTo(5*tile.FullWidth + 1)
	o.poll(alert.NewCertificate)
	if !slices.Equal(between.starts, []string{"0", "1280"}) {
		t.Errorf("get-entries was asked from %v", between.starts)
	}

	o.whileStopped(func() {
		s := must(embedded.Open(vfs.Default, filepath.Join(o.cfg.Dir, h.Identity.ID().String()), slog.New(slog.DiscardHandler)))
		head := must(s.Head(t.Context()))
		leaf := bytes.Clone(must(s.Entries(t.Context(), 5, 1))[0])
		leaf[len(leaf)-1] ^= 1
		check(t, errors.Join(s.Append(t.Context(), store.Batch{Previous: head, Head: head, Start: 5, Entries: [][]byte{leaf}}), s.Close()))
	})
	var err error
	for deadline := time.Now().Add(time.Minute); err == nil && time.Now().Before(deadline); {
		_, err = o.try()
	}
	if !errors.Is(err, monitor.ErrState) || !strings.Contains(err.Error(), "not those that the log signed") {
		t.Errorf("a changed leaf gave %v", err)
	}
}
