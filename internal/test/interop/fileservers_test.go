package interop

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/ctstaple/ctstaple/internal/cli"
	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
)

// A fileSite is the files of a server that reads its chain from "ctstaple staple".
type fileSite struct {
	t                   *testing.T
	log                 *logtest.Log
	cert                tls.Certificate
	dir, addr           string
	chain, stapled, key string
}

func newFileSite(t *testing.T) *fileSite {
	dir := must(os.MkdirTemp("", "site")) // short enough for a socket's path
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	s := &fileSite{t: t, log: logtest.New(t, logtest.Config{}), dir: dir, addr: testenv.FreeAddr(t)}
	s.chain = filepath.Join(dir, "fullchain.pem")
	s.stapled = filepath.Join(dir, "stapled.pem")
	s.key = s.stapled + ".key"
	s.renew()
	return s
}

// renew does as an ACME client does: it puts in a new key and a new chain.
func (s *fileSite) renew() {
	s.cert = s.log.Issue("127.0.0.1")
	chain, key := tlstest.WriteKeyPair(s.t, s.cert)
	if err := errors.Join(os.Rename(key, s.key), os.Rename(chain, s.chain)); err != nil {
		s.t.Fatal(err)
	}
}

func (s *fileSite) staple(ctx context.Context, logFile string, flags ...string) (status int) {
	args := append([]string{"staple", "--log", logFile, s.chain, "--out", s.stapled}, flags...)
	return cli.Run(ctx, args, nil, io.Discard, s.t.Output())
}

// stapleInAnOutage makes the first file while nothing answers at the log's address.
func (s *fileSite) stapleInAnOutage() {
	description := strings.Replace(string(must(os.ReadFile(s.log.File()))), s.log.Identity().URL(), "http://"+testenv.FreeAddr(s.t), 1)
	if status := s.staple(s.t.Context(), write(s.t, []byte(description))); status != 2 {
		s.t.Fatalf("staple: exit status %d", status)
	}
}

func startServer(t *testing.T, program string, args ...string) *os.Process {
	server := exec.CommandContext(t.Context(), program, args...)
	server.Stderr = t.Output()
	server.Cancel = func() error { return server.Process.Signal(syscall.SIGTERM) }
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = server.Wait() })
	return server.Process
}

// await waits until the server has the site's latest certificate, and an enforcing client gets the verdict.
func (s *fileSite) await(want error) {
	s.t.Helper()
	v := must(verifier.New(verifier.Config{Logs: []*proof.Log{s.log.Identity()}}))
	defer v.Close()
	tlstest.Eventually(s.t, fmt.Sprint("the verdict ", want), func() bool {
		state, err := tlstest.Get(s.addr, &tls.Config{ServerName: "127.0.0.1", RootCAs: s.log.Roots()})
		if err != nil || !state.PeerCertificates[0].Equal(s.cert.Leaf) {
			return false
		}
		_, err = v.Check(*state)
		return errors.Is(err, want)
	})
}

// liveThrough takes a running server, which started in an outage, through a first staple, a renewal
// and a revocation. It wants one reload for each, however often the log is asked.
func (s *fileSite) liveThrough(reload string) {
	s.await(verifier.ErrNoStaple)
	reloads := filepath.Join(s.dir, "reloads")
	ctx, stop := context.WithCancel(s.t.Context())
	var watching sync.WaitGroup
	defer watching.Wait()
	defer stop()
	watching.Go(func() {
		s.staple(ctx, s.log.File(), "--watch", "--refresh", "100ms", "--rewrite-after", "1h", "--reload", reload+" && echo >>"+reloads)
	})

	s.await(nil)
	s.wantJavaUndisturbed()
	s.renew()
	s.await(nil)
	visit(s.t, s.log, s.cert, s.addr)
	s.log.Revoke(s.cert)
	s.await(verifier.ErrNoStaple)
	tlstest.Eventually(s.t, "three reloads in all", func() bool { return len(must(os.ReadFile(reloads))) == 3 })
}

func (s *fileSite) wantJavaUndisturbed() {
	roots := write(s.t, certfile.EncodeChain([][]byte{s.log.Root().Raw}))
	client := exec.CommandContext(s.t.Context(), testenv.Program(s.t, "java"), "-XX:TieredStopAtLevel=1", "testdata/Visit.java", roots, "https://"+s.addr)
	if out, err := client.CombinedOutput(); err != nil || strings.Count(string(out), greeting) != 4 {
		s.t.Errorf("java: %v\n%s", err, out)
	}
}

const nginxConfig = `daemon off;
pid nginx.pid;
events {}
http {
	access_log off;
	client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
	server {
		listen %s ssl;
		ssl_protocols TLSv1.2 TLSv1.3;
		ssl_certificate %s;
		ssl_certificate_key %s;
		default_type text/plain;
		return 200 "%s\n";
	}
}`

func (s *fileSite) startNginx() (reload string) {
	nginx := testenv.Program(s.t, "nginx")
	args := []string{"-p", s.dir, "-e", "stderr", "-c", write(s.t, fmt.Appendf(nil, nginxConfig, s.addr, s.stapled, s.key, greeting))}
	startServer(s.t, nginx, args...)
	return nginx + " " + strings.Join(args, " ") + " -s reload"
}

func TestNginx(t *testing.T) {
	testenv.NeedFull(t)
	s := newFileSite(t)
	s.stapleInAnOutage()
	s.liveThrough(s.startNginx())
}

func TestNginxWithTheChainStapledInPlace(t *testing.T) {
	testenv.NeedFull(t)
	s := newFileSite(t)
	s.stapled = s.chain
	reload := s.startNginx()
	s.await(verifier.ErrNoStaple)
	if status := s.staple(t.Context(), s.log.File(), "--reload", reload); status != 0 {
		t.Fatalf("staple: exit status %d", status)
	}
	s.await(nil)
}

const haproxyConfig = `global
	stats socket %s mode 600 level admin
defaults
	mode http
	timeout client 1m
	timeout connect 1m
	timeout server 1m
frontend site
	bind %s ssl crt %s
	http-request return status 200 content-type text/plain string "%s\n"
`

func (s *fileSite) startHAProxy() (master *os.Process, config, socket string) {
	socket = filepath.Join(s.dir, "admin.sock")
	config = write(s.t, fmt.Appendf(nil, haproxyConfig, socket, s.addr, s.stapled, greeting))
	return startServer(s.t, testenv.Program(s.t, "haproxy"), "-W", "-f", config), config, socket
}

// SIGUSR2 is what "systemctl reload haproxy" sends.
func TestHAProxyReloaded(t *testing.T) {
	testenv.NeedFull(t)
	s := newFileSite(t)
	s.stapleInAnOutage()
	master, config, _ := s.startHAProxy()
	s.liveThrough(fmt.Sprintf("%s -c -f %s && kill -USR2 %d", testenv.Program(t, "haproxy"), config, master.Pid))
}

func TestHAProxyUpdatedAtRunTime(t *testing.T) {
	testenv.Program(t, "socat")
	const script = "../../../examples/haproxy/update-cert"
	s := newFileSite(t)
	s.stapleInAnOutage()
	_, _, socket := s.startHAProxy()
	s.liveThrough(script + " " + socket + " " + s.stapled)

	// A key that is ahead of its chain must fail the update, so that it is tried again.
	served := s.cert
	s.renew()
	if out, err := exec.CommandContext(t.Context(), script, socket, s.stapled).CombinedOutput(); err == nil {
		t.Errorf("HAProxy took the wrong key: %s", out)
	}
	s.cert = served
	s.await(verifier.ErrNoStaple)
}
