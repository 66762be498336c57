package ctcompat_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
)

// A workshop is a folder in which to run a CA and ctstaple. Logs and clients trust its ca.pem.
type workshop struct {
	t             *testing.T
	dir, ctstaple string
}

func newWorkshop(t *testing.T, ctstaple string) *workshop {
	return &workshop{t: t, dir: t.TempDir(), ctstaple: ctstaple}
}

func (w *workshop) path(name string) string { return filepath.Join(w.dir, name) }

func (w *workshop) command(program, args string) *exec.Cmd {
	cmd := exec.Command(program, strings.Fields(args)...)
	cmd.Dir = w.dir
	return cmd
}

// run requires an exit status, and that the output has each of the texts.
func (w *workshop) run(status int, program, args string, texts ...string) {
	w.t.Helper()
	cmd := w.command(program, args)
	out, err := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != status || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(string(out), text) }) {
		w.t.Fatalf("%s: %v\n%s\nwant status %d and %q", args, err, out, status, texts)
	}
}

func (w *workshop) serveLog(name, flags string) *proof.Log {
	addr := testenv.FreeAddr(w.t)
	w.run(0, w.ctstaple, fmt.Sprintf("log init --dir %s --url http://%s --roots ca.pem --valid-for 4s", name, addr))
	output := start(w.t, w.command(w.ctstaple, fmt.Sprintf("log serve --dir %s --listen %s %s", name, addr, flags)))
	tlstest.Eventually(w.t, "the log serves", func() bool { return strings.Contains(output(), "serving") })
	return crltest.Must(proof.LoadLog(w.path(name + "/log.json")))
}

// serveSite returns the URL of a site that staples its certificate.
func (w *workshop) serveSite(name string, s *stapler.Stapler) string {
	cert := crltest.Must(tls.LoadX509KeyPair(w.path(name+".pem"), w.path(name+".key")))
	listener := crltest.Must(net.Listen("tcp", "127.0.0.1:0"))
	server := &http.Server{Handler: http.NotFoundHandler(), ErrorLog: log.New(io.Discard, "", 0)}
	cfg := &tls.Config{GetCertificate: s.Wrap(func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &cert, nil })}
	go func() { _ = server.Serve(tls.NewListener(listener, cfg)) }()
	w.t.Cleanup(func() { server.Close() })
	return "https://" + listener.Addr().String()
}

func (w *workshop) roots() *x509.CertPool {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(crltest.Must(os.ReadFile(w.path("ca.pem"))))
	return roots
}

// sites are two stapling servers, of which one is to be revoked, and a client that enforces.
type sites struct {
	listed, sound string // URLs
	client        *http.Client
}

// serveSites serves listed.pem and sound.pem, and returns once the client accepts both.
func (w *workshop) serveSites(logs []*proof.Log) sites {
	s := crltest.Must(stapler.New(stapler.Config{Logs: logs, Logger: slog.New(slog.DiscardHandler)}))
	w.t.Cleanup(func() { s.Close() })
	v := crltest.Must(verifier.New(verifier.Config{Logs: logs}))
	client := &http.Client{Transport: v.Transport(&http.Transport{TLSClientConfig: &tls.Config{RootCAs: w.roots()}})}
	w.t.Cleanup(client.CloseIdleConnections)

	both := sites{listed: w.serveSite("listed", s), sound: w.serveSite("sound", s), client: client}
	tlstest.Eventually(w.t, "both sites are accepted", func() bool { return both.visit(both.listed) == nil && both.visit(both.sound) == nil })
	return both
}

func (s sites) visit(url string) error {
	resp, err := s.client.Get(url)
	if err != nil {
		return err
	}
	return resp.Body.Close()
}

func (s sites) awaitRefusal(t *testing.T) {
	t.Helper()
	tlstest.Eventually(t, "only the revoked site is refused", func() bool {
		err := s.visit(s.listed)
		return (errors.Is(err, verifier.ErrNoStaple) || errors.Is(err, verifier.ErrTooOld)) && s.visit(s.sound) == nil
	})
}
