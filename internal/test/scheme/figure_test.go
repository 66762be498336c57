package scheme

import (
	"crypto/tls"
	"maps"
	"testing"

	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
)

// The history in Figure 2 of Singh, Sengupta and Ruj.
func TestFigure2(t *testing.T) {
	w := newWorld(t, logtest.Config{})
	c := make(map[int]tls.Certificate) // by the figure's numbers
	heads := []*proof.Head{w.head()}
	for i, owner := range []string{"Alice", "Bob", "", "Charlie", "Alice", "", "Eve", "Bob", "Frank", "Henry"} {
		if owner == "" {
			w.Revoke(c[map[int]int{3: 1, 6: 2}[i+1]])
		} else {
			c[i+1] = w.Issue(owner)
			w.Submit(c[i+1])
		}
		heads = append(heads, w.head())
	}
	type fact struct {
		status proof.Status
		entry  uint64
	}
	want := map[int]fact{
		1: {proof.Revoked, 2}, 2: {proof.Revoked, 5}, 4: {proof.Current, 3}, 5: {proof.Current, 4},
		7: {proof.Current, 6}, 8: {proof.Current, 7}, 9: {proof.Current, 8}, 10: {proof.Current, 9}, 11: {},
	}
	c[11] = w.Issue("Alice") // never logged

	check := func(t *testing.T) {
		head := w.head()
		if head.Size() != 10 {
			t.Fatalf("the log has %d entries", head.Size())
		}
		for n, want := range want {
			cert := identified(c[n])
			p := must(w.client.Status(t.Context(), cert))
			record, presenceErr := head.VerifyPresence(cert.Leaf, cert.ID, p.Presence)
			if got := (fact{status: record.Status, entry: record.Index}); got != want || (presenceErr == nil) != (want.status != proof.Unknown) {
				t.Errorf("presence of c%d: got %v, %v; want %v", n, got, presenceErr, want)
			}
			current := want.status == proof.Current
			if err := head.VerifyCurrency(cert.ID, p.Currency); (err == nil) != current {
				t.Errorf("currency of c%d: %v", n, err)
			}
			_, absence, err := w.client.ProveAbsence(t.Context(), cert.ID)
			if current && codeOf(err) != "current" || !current && head.VerifyAbsence(cert.ID, absence) != nil {
				t.Errorf("absence of c%d: %v", n, err)
			}
		}

		for owner, numbers := range map[string][]int{
			"Alice": {1, 5}, "Bob": {2, 8}, "Charlie": {4}, "Eve": {7}, "Frank": {9}, "Henry": {10},
			"Aaron": nil, "Al": nil, "Dave": nil, "Grace": nil, "Zoe": nil,
		} {
			_, page, err := w.client.List(t.Context(), proof.Query{Name: owner})
			got := make(map[proof.CertID]fact)
			wanted := make(map[proof.CertID]fact)
			for _, r := range page.Records {
				got[r.ID] = fact{status: r.Status, entry: r.Index}
			}
			for _, n := range numbers {
				wanted[identified(c[n]).ID] = want[n]
			}
			if err != nil || page.Next != nil || !maps.Equal(got, wanted) {
				t.Errorf("listing %s: got %v, %v; want %v", owner, got, err, wanted)
			}
		}

		for i, older := range heads {
			for _, newer := range append(heads[i:len(heads):len(heads)], head) {
				if err := w.client.CheckConsistent(t.Context(), older, newer); err != nil {
					t.Errorf("extension from %d to %d: %v", older.Size(), newer.Size(), err)
				}
			}
		}
	}
	t.Run("running", check)
	w.Restart()
	t.Run("restarted", check)
}
