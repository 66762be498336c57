//go:build unix

package faults

import (
	"crypto/tls"
	"errors"
	"math/rand/v2"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
)

func TestKills(t *testing.T) {
	kills := 5
	if testenv.Full() {
		kills = 100
	}
	s := newSite(t)
	random := rand.New(rand.NewPCG(1, 2))
	stop := s.load()
	for i := range kills {
		if i%4 == 0 { // and more, while it creates or recovers its store
			p := s.spawn()
			time.Sleep(time.Duration(random.Int64N(int64(60 * time.Millisecond))))
			p.kill()
		}
		p := s.start("--cache-mib", "1") // so that it makes many checkpoints
		s.awaitWrites(1, time.Minute)
		time.Sleep(time.Duration(random.Int64N(int64(60 * time.Millisecond))))
		if p.gone() {
			t.Fatal("the log exited by itself")
		}
		p.kill()
	}
	stop()
	t.Logf("%d kills under load, %d certificates acknowledged", kills, s.promised())
	s.verify(0)
	s.start()
	s.audit()
}

func TestTwoProcessesOnOneFolder(t *testing.T) {
	s := newSite(t)
	p := s.start()
	s.write()
	s.wantNoStart("another process is using this folder")
	if out := s.verify(2); !strings.Contains(out, "another process") {
		t.Errorf("log verify: %s", out)
	}
	s.write()
	s.audit()
	p.stop()
	s.verify(0)
}

func TestReloadRoots(t *testing.T) {
	s := newSite(t)
	p := s.start()
	other, err := testca.New(time.Now)
	check(t, err)
	issued, err := other.Sign(other.Template("other.example.com"), nil)
	check(t, err)
	submit := func() error {
		_, err := (&api.Client{URL: s.identity.URL()}).AddChain(t.Context(), issued.Certificate, false)
		return err
	}
	reload := func(roots []byte, want string) {
		check(t, os.WriteFile(s.dir.RootsFile(), roots, 0o644))
		p.signal(syscall.SIGHUP)
		eventually(t, want, time.Minute, func() bool { return strings.Contains(p.logs.String(), want) })
	}
	wantError(t, submit(), "root")
	reload(certfile.EncodeChain([][]byte{s.ca.Root.Raw, other.Root.Raw}), `"reloaded"`)
	check(t, submit())
	reload([]byte("not roots"), "reload failed")
	s.write()
}

func TestServeAndReloadTLS(t *testing.T) {
	s := newSite(t)
	issue := func() (serial string, chainFile, keyFile string) {
		cert, err := s.ca.Sign(s.ca.Template("127.0.0.1"), nil)
		check(t, err)
		chainFile, keyFile = tlstest.WriteKeyPair(t, cert)
		return cert.Leaf.SerialNumber.String(), chainFile, keyFile
	}
	first, chainFile, keyFile := issue()
	addr := testenv.FreeAddr(t)
	p := s.spawn("--listen", addr, "--tls-cert", chainFile, "--tls-key", keyFile)
	await := func(serial string) {
		eventually(t, "the certificate", time.Minute, func() bool {
			state, err := tlstest.Get(addr, &tls.Config{RootCAs: s.ca.Pool(), ServerName: "127.0.0.1"})
			return err == nil && state.PeerCertificates[0].SerialNumber.String() == serial
		})
	}
	await(first)
	second, newChain, newKey := issue()
	check(t, errors.Join(os.Rename(newChain, chainFile), os.Rename(newKey, keyFile)))
	p.signal(syscall.SIGHUP)
	await(second)
}

func TestSystemdUnitStartsALog(t *testing.T) {
	unit, err := os.ReadFile("../../../examples/systemd/ctstaple-log.service")
	check(t, err)
	_, flags, found := strings.Cut(string(unit), "\nExecStart=/usr/local/bin/ctstaple log serve ")
	flags, _, _ = strings.Cut(flags, "\n")
	if !found {
		t.Fatal("the unit runs no log")
	}
	s := newSite(t)
	apart := t.TempDir()
	flags = strings.NewReplacer("/var/lib/ctstaple-head", apart, "/var/lib/ctstaple", string(s.dir), ":8080", ":0").Replace(flags)
	p := s.start(strings.Fields(flags)...)
	s.write()
	p.stop()
	s.verify(0, "--last-head", apart+"/last-head")
}
