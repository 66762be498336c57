package caddyplugin

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ctstaple/ctstaple/internal/test/acmetest"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
)

// TestRealBinaryWithPebble runs the example's Caddyfile, with the options that keep it on loopback.
func TestRealBinaryWithPebble(t *testing.T) {
	testenv.NeedFull(t)
	binary := testenv.Build(t, "cmd/caddy")
	addr := testenv.FreeAddr(t)
	ca := acmetest.New(t, addr)
	r := newRig(t, ca.Root)
	r.base = strings.Replace(r.base, "https_port "+port(r.addr), "https_port "+port(addr), 1)
	r.base = strings.Replace(r.base, "storage once_started", "storage file_system", 1)
	r.addr = addr
	issuer := fmt.Sprintf("cert_issuer acme {\ndir %s\ntest_dir %[1]s\ntrusted_roots %s\ndisable_http_challenge\nalt_tlsalpn_port %d\n}\n",
		ca.Directory, tlstest.WritePEM(t, "CERTIFICATE", ca.TLSRoot.Raw), ca.Port)

	example, err := os.ReadFile("../examples/caddy/Caddyfile")
	check(t, err)
	text := strings.NewReplacer("/etc/caddy/log.json", r.File()+"\nrefresh_interval 200ms", "respond", "bind 127.0.0.1\nrespond").Replace(string(example))
	text = strings.Replace(text, "{\n", "{\n"+r.base+issuer, 1)
	config, err := adapt(text)
	check(t, err)
	if bytes.Count(config, []byte(`"module":"acme"`)) != bytes.Count(config, []byte(`"ca":"`+ca.Directory)) || !bytes.Contains(config, []byte(`"bind_host":"127.0.0.1"`)) {
		t.Fatalf("this configuration could leave loopback: %s", config)
	}
	file := filepath.Join(r.dir, "Caddyfile")
	check(t, os.WriteFile(file, []byte(text), 0o600))
	run := func(command string, args ...string) *exec.Cmd {
		return exec.CommandContext(t.Context(), binary, append([]string{command, "--config", file}, args...)...)
	}
	if out, err := run("validate").CombinedOutput(); err != nil || r.requests.Load() != 0 {
		t.Fatalf("validate: %v, with %d requests to the log\n%s", err, r.requests.Load(), out)
	}
	server := run("run")
	check(t, server.Start())
	t.Cleanup(func() { _ = server.Wait() }) // the test's context kills it

	r.wantFirstHandshakeStapled("site.example")

	old := r.storedKeyPair("site.example")
	r.Revoke(old)
	tlstest.Eventually(t, "the replacement", func() bool { return strings.Contains(r.output(), "replaced the revoked certificate") })
	r.await("site.example stapled")
	for range 2 {
		if key := r.visit("site.example", nil).PeerCertificates[0].RawSubjectPublicKeyInfo; bytes.Equal(key, old.Leaf.RawSubjectPublicKeyInfo) {
			t.Fatal("the key was kept")
		}
		if out, err := run("reload", "--force").CombinedOutput(); err != nil {
			t.Fatalf("reload: %v\n%s", err, out)
		}
	}
	if n := strings.Count(r.output(), "certificate renewed successfully"); n != 1 {
		t.Errorf("the certificate was renewed %d times", n)
	}
}
