package server

import (
	"bytes"
	"compress/gzip"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"testing"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/tile"
	"github.com/ctstaple/ctstaple/internal/serving"
)

// grow logs n certificates, each with so many random bytes in an extension.
func (g *target) grow(n, padding int) {
	var wg sync.WaitGroup
	for range n {
		template := g.ca.Template("www.example.com")
		template.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 999, 1}, Value: make([]byte, padding)}}
		_, _ = rand.Read(template.ExtraExtensions[0].Value) // it never fails
		cert, err := g.ca.Sign(template, nil)
		g.check(err)
		wg.Go(func() {
			if w := g.call(jsonCall(api.PathAddChain, api.AddChain{Chain: cert.Certificate})); w.Code != http.StatusOK {
				g.t.Errorf("submitting: %s", w.Body)
			}
		})
	}
	wg.Wait()
}

// immutable returns the body of an answer that any cache may keep, unpacked if it is compressed.
func (g *target) immutable(path, contentType, acceptEncoding, wantEncoding string) []byte {
	g.t.Helper()
	r := getCall(path)
	r.Header.Set("Accept-Encoding", acceptEncoding)
	w := g.call(r)
	for name, want := range map[string]string{
		"Cache-Control":    "public, max-age=31536000, immutable",
		"Content-Type":     contentType,
		"Content-Length":   strconv.Itoa(w.Body.Len()),
		"Content-Encoding": wantEncoding,
	} {
		if got := w.Header().Get(name); w.Code != http.StatusOK || got != want {
			g.t.Fatalf("%s: %d with %s %q, want %q", path, w.Code, name, got, want)
		}
	}
	if strings.Contains(path, "/data/") && w.Header().Get("Vary") != "Accept-Encoding" {
		g.t.Errorf("%s does not say that its encoding varies", path)
	}
	if wantEncoding == "" {
		return w.Body.Bytes()
	}
	unpacked, err := gzip.NewReader(w.Body)
	g.check(err)
	body, err := io.ReadAll(unpacked)
	g.check(err)
	return body
}

// leafHashes fetches a data tile in both encodings, and returns the hash tile that it implies.
func (g *target) leafHashes(t tile.Tile) (hashes []byte) {
	g.t.Helper()
	data := g.immutable(t.Path(), tileType, "", "")
	if !bytes.Equal(data, g.immutable(t.Path(), tileType, "gzip", "gzip")) {
		g.t.Errorf("%s differs when it is compressed", t.Path())
	}
	entries, err := tile.ParseData(data, t.Width)
	g.check(err)
	for _, e := range entries {
		hash := tlog.RecordHash(e.Leaf)
		hashes = append(hashes, hash[:]...)
	}
	return hashes
}

func TestTilesAreTheSignedTree(t *testing.T) {
	g := newTarget(t)
	early := g.immutable("/tile/data/000.p/1", tileType, "", "")
	g.grow(tile.FullWidth, 1)

	for data, hashes := range map[tile.Tile]string{
		tile.DataAt(0, 1): "/tile/0/000.p/1", tile.DataAt(0, 33): "/tile/0/000.p/33", tile.DataAt(0, 255): "/tile/0/000.p/255",
		tile.DataAt(0, 257): "/tile/0/000", tile.DataAt(256, 257): "/tile/0/001.p/1",
	} {
		if !bytes.Equal(g.leafHashes(data), g.immutable(hashes, tileType, "gzip", "")) {
			t.Errorf("%s does not hash to %s", data.Path(), hashes)
		}
	}
	if !bytes.Equal(early, g.immutable("/tile/data/000.p/1", tileType, "", "")) {
		t.Error("a partial tile changed as the log grew")
	}

	var sth api.STH
	g.check(json.Unmarshal(g.call(getCall(api.PathSTH)).Body.Bytes(), &sth))
	left := tlog.Hash(g.immutable("/tile/1/000.p/1", tileType, "", ""))
	right := tlog.Hash(g.immutable("/tile/0/001.p/1", tileType, "", ""))
	if tlog.NodeHash(left, right) != tlog.Hash(sth.Root) {
		t.Error("the partial tiles do not hash to the signed root")
	}

	issuer := g.ca.Intermediate.Raw
	if !bytes.Equal(issuer, g.immutable(fmt.Sprintf("/issuer/%x", sha256.Sum256(issuer)), "application/pkix-cert", "", "")) {
		t.Error("another issuer came")
	}
}

func TestWhatMayChangeIsNeverCached(t *testing.T) {
	g := newTarget(t)
	issuer := sha256.Sum256(g.ca.Intermediate.Raw)
	longHeader := getCall("/tile/0/000.p/1")
	longHeader.Header.Set("Cookie", strings.Repeat("a", serving.MaxHeader))
	calls := map[*http.Request]int{
		getCall("/checkpoint"): http.StatusOK,
		longHeader:             http.StatusRequestHeaderFieldsTooLarge,
		httptest.NewRequest(http.MethodPost, "/tile/0/000.p/1", nil): http.StatusMethodNotAllowed,
	}
	for _, path := range []string{
		"/tile/0/000", "/tile/0/000.p/2", "/tile/0/001.p/1", "/tile/1/000.p/1", "/tile/5/000.p/1", "/tile/data/000", "/tile/data/000.p/2",
		"/tile/", "/tile/data/", "/tile/6/000", "/tile/0/0.p/1", "/tile/entries/000.p/1", "/tile/data%2F000.p/1", "/tiles",
		"/issuer/", "/issuer/00", fmt.Sprintf("/issuer/%X", issuer), fmt.Sprintf("/issuer/%x", sha256.Sum256(nil)),
	} {
		calls[getCall(path)] = http.StatusNotFound
	}
	for r, status := range calls {
		r.Header.Set("Accept-Encoding", "gzip")
		w := g.call(r)
		if w.Code != status || w.Header().Get("Cache-Control") != "no-store" || w.Header().Get("Content-Encoding") != "" {
			t.Errorf("%s %s: %d with %v, want %d and no-store", r.Method, r.URL, w.Code, w.Header(), status)
		}
	}
}

func TestReadersOfDataTilesLeaveRoomForOthers(t *testing.T) {
	g := newTarget(t)
	r := getCall("/tile/data/000.p/1")
	fill(g.lanes.dataTiles.Admitted, flooder())
	if w := g.call(r); w.Code != http.StatusTooManyRequests || w.Header().Get("Cache-Control") != "no-store" {
		t.Errorf("a full lane answered %d with %v", w.Code, w.Header())
	}
	g.want(http.StatusOK, getCall("/tile/0/000.p/1"))
	g.want(http.StatusOK, getCall(api.PathEntries+"?start=0&end=0"))
}

// A watchedWriter calls a function before each write.
type watchedWriter struct {
	*httptest.ResponseRecorder
	before func(length int)
}

func (w watchedWriter) Write(p []byte) (int, error) {
	w.before(len(p))
	return w.ResponseRecorder.Write(p)
}

func TestALongDataTileIsSentInSteps(t *testing.T) {
	const count, padding = 3 * streamStep, 100 << 10
	g := newTarget(t)
	g.grow(count, padding)
	long := tile.DataAt(0, count+1)
	if !bytes.Equal(g.leafHashes(long), g.immutable(fmt.Sprintf("/tile/0/000.p/%d", count+1), tileType, "", "")) {
		t.Error("the entries do not hash to their tile")
	}

	w := watchedWriter{ResponseRecorder: httptest.NewRecorder(), before: func(length int) {
		if computing := g.lanes.dataTiles.Computing(); length > maxHeldTile || computing > 0 {
			t.Errorf("%d bytes and %d turns wait for the client", length, computing)
		}
	}}
	g.ServeHTTP(w, getCall(long.Path()))
	if w.Body.Len() < count*padding {
		t.Errorf("only %d bytes came", w.Body.Len())
	}
}

func TestAcceptsGzip(t *testing.T) {
	for offer, want := range map[string]bool{
		"gzip": true, "GZip": true, "br, gzip;q=0.5, identity": true, "gzip ; q=1": true,
		"": false, "identity": false, "br": false, "gzip;q=0": false, "gzip; q=0.000, br": false, "gzip;q=x": false, "notgzip": false,
	} {
		if got := acceptsGzip(http.Header{"Accept-Encoding": {offer}}); got != want {
			t.Errorf("%q: got %v", offer, got)
		}
	}
}
