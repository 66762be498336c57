package logclient_test

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"testing"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

// ignoringPrefix makes a log answer as those of the first release do.
func ignoringPrefix(w http.ResponseWriter, r *http.Request, log http.Handler) {
	query := r.URL.Query()
	query.Del("prefix")
	r.URL.RawQuery = query.Encode()
	log.ServeHTTP(w, r)
}

func (f *fixture) entriesFor(t *testing.T, pattern string) (indexes []uint64, _ error) {
	_, err := f.client.LookupFunc(t.Context(), pattern, false, func(m logclient.Match) error {
		indexes = append(indexes, m.Index)
		return nil
	})
	slices.Sort(indexes)
	return indexes, err
}

func TestLookupOfPatterns(t *testing.T) {
	f := newFixture(t)
	if got, err := f.entriesFor(t, "10.0.0.0/8"); got != nil || err != nil {
		t.Errorf("an empty log gives %v, %v", got, err)
	}
	for _, name := range []string{
		0: "example.com", 1: "*.example.com", 2: "a.b.example.com",
		3: "spiffe://example.org", 4: "spiffe://example.org/a", 5: "spiffe://example.org/a", 6: "spiffe://example.org.evil/a", 7: "spiffe://example.org/b/c",
		8: "10.0.0.0", 9: "10.200.0.1", 10: "100.0.0.1", 11: "172.15.0.1", 12: "172.16.0.1", 13: "172.9.0.1",
		14: "2001:db8::1", 15: "2001:db8:0:0:1000::", 16: "2001:db80::1", 17: "fd00::1",
		18: "a@example.com", 19: "b@example.net", 20: "c@example.com", 21: "https://example.com/id",
	} {
		f.Submit(f.Issue(name))
	}

	for log, meddling := range map[string]meddling{"this release": nil, "the first release": ignoringPrefix} {
		f.meddle(api.PathLookup, meddling)
		for pattern, want := range map[string][]uint64{
			"*.example.com": {1, 2}, "*.example.net": nil,
			"spiffe://example.org": {3, 4, 5, 7}, "spiffe://example.org/b/*": {7}, "spiffe://example.net": nil, "zz://last": nil,
			"10.0.0.0/8": {8, 9}, "10.128.0.0/9": {9}, "172.16.0.0/12": {12}, "0.0.0.0/0": {8, 9, 10, 11, 12, 13}, "11.0.0.0/8": nil,
			"2001:db8::/32": {14, 15}, "fc00::/7": {17},
			"*@example.com": {18, 20}, "https://example.com/id": {0, 21}, "uri:https://example.com": {21},
		} {
			if got, err := f.entriesFor(t, pattern); err != nil || !slices.Equal(got, want) {
				t.Errorf("%s at a log of %s: got entries %v, %v; want %v", pattern, log, got, err, want)
			}
		}
	}
}

func TestPatternGoesOnPastPagesWithNoMatch(t *testing.T) {
	f := newFixture(t)
	var others []string
	for i := range api.MaxPage + 10 {
		others = append(others, fmt.Sprintf("172.1.%d.%d", i/256, i%256))
	}
	f.Submit(f.Issue(others...))
	f.Submit(f.Issue("172.16.0.1"))
	if got, err := f.entriesFor(t, "172.16.0.0/12"); err != nil || !slices.Equal(got, []uint64{1}) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestLogCannotSkipPartOfAPattern(t *testing.T) {
	f := newFixture(t)
	for _, name := range []string{"9.0.0.1", "10.0.0.1", "10.0.0.2", "10.0.0.3", "11.0.0.1", "12.0.0.1"} {
		f.Submit(f.Issue(name))
	}
	for _, instead := range []string{"10.0.0.3", "12.0.0.1"} {
		f.meddle(api.PathLookup, func(w http.ResponseWriter, r *http.Request, log http.Handler) {
			r.URL.RawQuery = "name=" + instead
			log.ServeHTTP(w, r)
		})
		if got, err := f.entriesFor(t, "10.0.0.0/8"); !errors.Is(err, proof.ErrWrongProof) {
			t.Errorf("with the listing of %s: got %v, %v", instead, got, err)
		}
	}
}
