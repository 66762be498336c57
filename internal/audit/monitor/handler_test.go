package monitor_test

import (
	"bytes"
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/proof"
)

func TestGossipEndpoint(t *testing.T) {
	r, victim, o := scene(t)
	unsigned, foreign := r.head, r.head
	unsigned.Size++
	foreign.Log[0] ^= 1
	misplaced := r.staple(victim)
	misplaced.Certificate = r.ca.Issue("x.test").Chain[0].Raw
	encode := func(m monitor.Message) []byte { return must(json.Marshal(m)) }
	for _, c := range []struct {
		body   []byte
		status int
		says   string
	}{
		{encode(heads(foreign)), http.StatusOK, string(must(json.Marshal(r.head.Bytes())))},
		{encode(heads(unsigned)), http.StatusBadRequest, "did not sign"},
		{encode(staples(misplaced)), http.StatusBadRequest, "not a proof of currency"},
		{encode(sct(r.sct(victim, 0), r.ca.Issue("x.test"))), http.StatusBadRequest, "did not sign this SCT"},
		{encode(heads(slices.Repeat([]proof.SignedHead{r.head}, api.MaxGossip+1)...)), http.StatusBadRequest, "at most 16"},
		{[]byte("["), http.StatusBadRequest, "not a gossip message"},
		{bytes.Repeat([]byte(" "), api.MaxRequest+1), http.StatusRequestEntityTooLarge, "at most"},
	} {
		if w := o.post(c.body); w.Code != c.status || !strings.Contains(w.Body.String(), c.says) {
			t.Errorf("got %d %s, want %d with %q", w.Code, w.Body, c.status, c.says)
		}
	}
	o.poll()

	forged := staples(misplaced, r.staple(r.ca.Issue("x.test")))
	o.post(encode(forged))
	o.convict(evidence.ForgedCurrency, "not current")
}

func TestGossipIsBounded(t *testing.T) {
	r, _, o := scene(t)
	big := r.issue("big.test", also(slices.Repeat([]string{strings.Repeat("a", 60) + ".test"}, 1800)...))
	body := must(json.Marshal(staples(r.staple(big))))
	for range 80 {
		if w := o.post(body); w.Code != http.StatusOK {
			t.Fatalf("the same staple again got %d %s", w.Code, w.Body)
		}
	}
	for n := 0; ; n++ {
		r.sign()
		w := o.post(must(json.Marshal(staples(r.staple(big)))))
		if w.Code == http.StatusTooManyRequests && w.Header().Get("Retry-After") != "" {
			break
		} else if w.Code != http.StatusOK || n == 80 {
			t.Fatalf("message %d got %d %s", n, w.Code, w.Body)
		}
	}
	o.poll()
	o.tell(heads(r.sign()))
}

func FuzzGossip(f *testing.F) {
	r := newRogue(f)
	c := r.issue("a.test")
	for _, m := range []monitor.Message{heads(r.head), staples(r.staple(c)), absence(r.absence(c), c), sct(r.sct(c, 0), c)} {
		f.Add(must(json.Marshal(m)))
	}
	o := newOwner(f, r.log, r.world)
	f.Fuzz(func(t *testing.T, body []byte) {
		if w := o.post(body); w.Code >= http.StatusInternalServerError || !json.Valid(w.Body.Bytes()) {
			t.Errorf("got %d %s", w.Code, w.Body)
		}
	})
}
