package server

import (
	"bytes"
	"context"
	"crypto"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/proof"
)

// revocation returns a request that revokes a new certificate, and its ID.
func (g *target) revocation() (*http.Request, proof.CertID) {
	cert, err := g.ca.Sign(g.ca.Template("gone.example.com"), nil)
	g.check(err)
	id, err := proof.NewCertID(cert.Leaf, g.ca.Intermediate)
	g.check(err)
	request, err := proof.SignRevocation(cert.PrivateKey.(crypto.Signer), id, proof.Withdrawn)
	g.check(err)
	return jsonCall(api.PathRevoke, api.Revoke{Chain: cert.Certificate, Request: request.Bytes()}), id
}

// longPoll is a query that only a revocation answers before api.MaxFeedWait.
func (g *target) longPoll() string {
	return fmt.Sprintf("%s?start=%d&after=%d&wait=999999999", api.PathFeed, g.log.Stats().Size, time.Now().Add(time.Hour).UnixMilli())
}

func TestWaitingFollowersCrowdNothingOutAndAllHear(t *testing.T) {
	const followers = 1000
	g := newTarget(t)
	answers := make([][]byte, followers)
	query := g.longPoll()
	var waiting sync.WaitGroup
	for i := range answers {
		waiting.Go(func() { answers[i] = g.call(getCall(query)).Body.Bytes() })
	}
	g.await("the followers", func() bool { return g.lanes.followers.Admitted.InUse() == followers })

	g.wantStaple()
	g.want(http.StatusOK, getCall(api.PathHead))
	g.want(http.StatusOK, getCall(api.PathFeed))
	g.want(http.StatusOK, jsonCall(api.PathAddChain, g.chainOf(1)))
	revoke, id := g.revocation()
	g.want(http.StatusOK, revoke)
	waiting.Wait()

	byHead := make(map[proof.FeedPosition][]byte)
	for _, answer := range answers {
		part, err := g.log.Identity().VerifyFeedPart(answer)
		g.check(err)
		if !slices.Equal(part.IDs, []proof.CertID{id}) {
			t.Fatalf("a follower heard of %v", part.IDs)
		}
		if other, seen := byHead[part.End]; seen && !bytes.Equal(other, answer) {
			t.Fatal("two followers got different bytes under one head")
		}
		byHead[part.End] = answer
	}
}

func TestWaitingFollowerDoesNotDelayShutdown(t *testing.T) {
	g := newTarget(t)
	server := httptest.NewServer(g)
	defer server.Close()
	var waiting sync.WaitGroup
	defer waiting.Wait()
	get := func(query string) {
		resp, err := server.Client().Get(server.URL + query)
		if err != nil {
			t.Error(err)
			return
		}
		resp.Body.Close()
		if resp.StatusCode != http.StatusOK {
			t.Error(resp.Status)
		}
	}
	get(api.PathFeed + "?wait=1")
	g.await("the first request to end", func() bool { return g.lanes.followers.Admitted.InUse() == 0 })
	waiting.Go(func() { get(g.longPoll()) })
	g.await("the follower", func() bool { return g.lanes.followers.Admitted.InUse() == 1 })

	ctx, cancel := context.WithTimeout(t.Context(), api.MaxFeedWait/2)
	defer cancel()
	g.check(server.Config.Shutdown(ctx))
}

func TestFeedRefusesBadQueries(t *testing.T) {
	g := newTarget(t)
	for query, status := range map[string]int{
		"start=1":                    http.StatusOK,
		"after=4611686018427387903":  http.StatusOK,
		"start=2&wait=20000":         http.StatusNotFound,
		"start=":                     http.StatusBadRequest,
		"wait=-1":                    http.StatusBadRequest,
		"after=18446744073709551615": http.StatusBadRequest,
	} {
		g.want(status, getCall(api.PathFeed+"?"+query))
	}
}
