package scheme

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/caddyserver/certmagic"

	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/test/pgtest"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

// v1 holds what the first release wrote. Its files never change; testdata/README.md lists them.
const v1 golden = "testdata/v1"

type golden string

func firstEntryTime() time.Time { return time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC) }
func lastHeadTime() time.Time   { return firstEntryTime().Add(48 * time.Hour) }

func (g golden) path(name string) string { return filepath.Join(string(g), name) }
func (g golden) read(name string) []byte { return must(os.ReadFile(g.path(name))) }

func (g golden) chain(name string) chain.Chain {
	return must(must(certfile.Read(g.path("certs/"+name+".pem"), certfile.Options{})).Certificates())
}

func (g golden) cert(name string) logclient.Cert {
	return identified(tls.Certificate{Certificate: g.chain(name).Raw()})
}

func (g golden) identity() *proof.Log { return must(proof.LoadLog(g.path("log/log.json"))) }

func (g golden) copyOf(t *testing.T, name string) string {
	dir := t.TempDir()
	check(t, os.CopyFS(dir, os.DirFS(g.path(name))))
	return dir
}

// folder returns a copy of the log, on its embedded store.
func (g golden) folder(t *testing.T) node.Config {
	return node.Config{Dir: logdir.Dir(g.copyOf(t, "log"))}
}

// database returns a copy of the log, on PostgreSQL.
func (g golden) database(t *testing.T) node.Config {
	cluster := pgtest.New(t)
	cfg := g.folder(t)
	check(t, os.RemoveAll(cfg.Dir.DataDir()))
	cfg.Store = cluster.NewDatabase()
	cluster.Exec(cfg.Store, string(g.read("postgres.sql")))
	return cfg
}

// offlineStapler returns a stapler that has the saved staples, and cannot reach the log.
func (g golden) offlineStapler(t *testing.T) *stapler.Stapler {
	refuse := func(context.Context, string, string) (net.Conn, error) { return nil, net.ErrClosed }
	s := must(stapler.New(stapler.Config{
		Logs: []*proof.Log{g.identity()}, Storage: &certmagic.FileStorage{Path: g.copyOf(t, "storage")}, Carrier: x509ext.TLS,
		HTTPClient: &http.Client{Transport: &http.Transport{DialContext: refuse}},
		Now:        lastHeadTime, Wait: time.Minute, Logger: slog.New(slog.DiscardHandler),
	}))
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A reopened log is served on loopback, whatever its URL, by a clock that stands still.
type reopened struct {
	*node.Node
	http   *http.Client
	client *logclient.Client
}

func reopen(t *testing.T, cfg node.Config, now func() time.Time) reopened {
	cfg.Clock = ctlog.Clock{Now: now, Elapsed: func() time.Duration { return 0 }, AcceptGap: true}
	n, err := node.Open(t.Context(), cfg)
	check(t, err)
	server := httptest.NewServer(n.Handler)
	t.Cleanup(server.Close)
	client := &http.Client{Transport: &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("tcp", server.Listener.Addr().String())
	}}}
	return reopened{Node: n, http: client, client: logclient.New(n.Log.Identity(), logclient.Config{HTTPClient: client, Now: now})}
}

func (r reopened) staple(t *testing.T, cert logclient.Cert) []byte {
	p := must(r.client.Status(t.Context(), cert))
	return must(x509ext.Staple{Head: p.Head.Signed(), Currency: p.Currency, Presence: p.Presence}.Marshal())
}

func TestGoldenIdentity(t *testing.T) {
	if written := append(must(json.MarshalIndent(v1.identity(), "", "  ")), '\n'); !bytes.Equal(written, v1.read("log/log.json")) {
		t.Errorf("log.json is now written as %s", written)
	}
}

func TestGoldenStapleVerifiesInBothCarriers(t *testing.T) {
	certs := v1.chain("current")
	staple := v1.read("staple.bin")
	if id := v1.cert("current").ID.String() + "\n"; id != string(v1.read("id.txt")) {
		t.Errorf("the ID is now %s", id)
	}
	if !bytes.Equal(x509ext.NewSCT(staple), v1.read("carrier.sct")) {
		t.Error("the TLS carrier has changed")
	}
	v := must(verifier.New(verifier.Config{Logs: []*proof.Log{v1.identity()}, RequirePresence: true, Now: lastHeadTime}))
	verified := [][]*x509.Certificate{certs}
	check(t, v.VerifyPeerCertificate(append(certs.Raw(), v1.read("carrier.der")), verified))
	check(t, v.VerifyConnection(tls.ConnectionState{VerifiedChains: verified, SignedCertificateTimestamps: [][]byte{v1.read("carrier.sct")}}))
}

func TestGoldenLeafIsWrittenAgain(t *testing.T) {
	dir := logdir.Dir(v1.copyOf(t, "log"))
	check(t, os.RemoveAll(dir.DataDir()))
	check(t, os.Remove(dir.AnchorFile()))
	log := reopen(t, node.Config{Dir: dir}, firstEntryTime)
	defer log.Close()
	must(log.client.Submit(t.Context(), v1.chain("current")))
	if leaf := must(log.Log.Entries(t.Context(), 0, 1))[0].LeafBytes; !bytes.Equal(leaf, v1.read("leaf.bin")) {
		t.Errorf("the leaf is now %x", leaf)
	}
}

func TestGoldenFolderOpens(t *testing.T) { checkGoldenLog(t, v1.folder(t)) }

func TestGoldenDatabaseOpens(t *testing.T) { checkGoldenLog(t, v1.database(t)) }

func checkGoldenLog(t *testing.T, cfg node.Config) {
	log := reopen(t, cfg, lastHeadTime)
	if staple := log.staple(t, v1.cert("current")); !bytes.Equal(staple, v1.read("staple.bin")) {
		t.Errorf("the staple is now %x", staple)
	}
	for name, want := range map[string]proof.Status{
		"precertificate": proof.Current, "withdrawn": proof.Revoked, "compromised": proof.Revoked, "listed": proof.Revoked,
		"expired": proof.Expired, "unlogged": proof.Unknown,
	} {
		if got := must(log.client.Status(t.Context(), v1.cert(name))).Status; got != want {
			t.Errorf("%s is %v, want %v", name, got, want)
		}
	}
	// The log remembers its CRL and the blocked key, and goes on.
	for name, want := range map[string]string{"unlogged": "", "unlogged-listed": "revoked", "unlogged-blocked": "key_blocked"} {
		if _, err := log.client.Submit(t.Context(), v1.chain(name)); codeOf(err) != want {
			t.Errorf("submitting %s: got %v, want code %q", name, err, want)
		}
	}
	check(t, log.Close())

	s := must(node.Location{Folder: cfg.Dir.DataDir(), URL: cfg.Store}.Open(t.Context(), slog.New(slog.DiscardHandler)))
	defer s.Close()
	signed := must(x509ext.Parse(v1.read("staple.bin"))).Head
	if head := must(replay.VerifyStore(t.Context(), v1.identity(), s, replay.StoreOptions{Heads: []proof.SignedHead{signed}})); head.Size != signed.Size+2 {
		t.Errorf("the log grew from %d entries to %d", signed.Size, head.Size)
	}
}

func TestGoldenSavedStapleIsServed(t *testing.T) {
	s := v1.offlineStapler(t)
	if scts := served(s, v1.chain("current")).SignedCertificateTimestamps; len(scts) != 1 || !bytes.Equal(scts[0], v1.read("carrier.sct")) {
		t.Errorf("the stapler serves %x", scts)
	}
}
