package interop

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/x509ext"
)

func startJavaServer(t *testing.T, log *logtest.Log) (addr string) {
	chain, key := tlstest.WriteKeyPair(t, log.Issue("127.0.0.1"))
	store := filepath.Join(t.TempDir(), "server.p12")
	export := exec.Command(testenv.Program(t, "openssl"), "pkcs12", "-export", "-in", chain, "-inkey", key, "-passout", "pass:password", "-out", store)
	if out, err := export.CombinedOutput(); err != nil {
		t.Fatalf("openssl: %v\n%s", err, out)
	}

	roots := write(t, certfile.EncodeChain([][]byte{log.Root().Raw}))
	server := exec.CommandContext(t.Context(), testenv.Program(t, "java"), "-XX:TieredStopAtLevel=1", "testdata/Greet.java", roots, store)
	server.Stderr = t.Output()
	stdout := must(server.StdoutPipe())
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = server.Wait() }) // the test's context kills it

	var port int
	if _, err := fmt.Fscanln(stdout, &port); err != nil {
		t.Fatal(err)
	}
	return fmt.Sprint("127.0.0.1:", port)
}

// A client cannot tell whether a server wants its staple, so it sends the X.509 carrier to all.
func TestStapledClientOfASunX509Server(t *testing.T) {
	testenv.NeedFull(t)
	log := logtest.New(t, logtest.Config{})
	addr := startJavaServer(t, log)
	plain := log.Issue("client.example")
	withRoot := plain
	withRoot.Certificate = append(slices.Clip(plain.Certificate), log.Root().Raw)

	for _, test := range []struct {
		name     string
		cert     tls.Certificate
		carrier  x509ext.Carrier
		accepted bool
	}{
		{"the X.509 carrier after the root", withRoot, x509ext.X509, true},
		{"the X.509 carrier with no root", plain, x509ext.X509, false},
		{"the TLS carrier", plain, x509ext.TLS, true},
	} {
		s := must(stapler.New(stapler.Config{Logs: []*proof.Log{log.Identity()}, Carrier: test.carrier}))
		defer s.Close()
		if err := errors.Join(s.Add(&test.cert), s.Refresh(t.Context())); err != nil {
			t.Fatal(err)
		}

		conn, err := tls.Dial("tcp", addr, s.TLSConfig(&tls.Config{RootCAs: log.Roots(), Certificates: []tls.Certificate{test.cert}}))
		if err == nil {
			_, err = io.ReadFull(conn, make([]byte, 1))
			conn.Close()
		}
		if (err == nil) != test.accepted {
			t.Errorf("%s: got %v", test.name, err)
		}
	}
}
