//go:build unix

package pgtest

import (
	"crypto/tls"
	"crypto/x509"
	"os"
	"path/filepath"

	"github.com/ctstaple/ctstaple/internal/test/tlstest"
)

// ServeTLS restarts the server with cert's chain in its ssl_cert_file, and has it ask for client
// certificates from clientCA. It still takes connections in plaintext.
func (c *Cluster) ServeTLS(cert tls.Certificate, clientCA *x509.Certificate) {
	c.tb.Helper()
	chain, key := tlstest.WriteKeyPair(c.tb, cert)
	roots := tlstest.WritePEM(c.tb, "CERTIFICATE", clientCA.Raw)
	for name, source := range map[string]string{"server.crt": chain, "server.key": key, "root.crt": roots} {
		content, err := os.ReadFile(source)
		c.check(err)
		path := filepath.Join(c.data(), name)
		c.check(os.WriteFile(path, content, 0o600))
		if c.owner != nil {
			c.check(os.Chown(path, int(c.owner.Uid), int(c.owner.Gid)))
		}
	}

	c.Exec(c.url("postgres"), "ALTER SYSTEM SET ssl = on")
	c.Exec(c.url("postgres"), "ALTER SYSTEM SET ssl_ca_file = 'root.crt'")
	c.Run("pg_ctl", "stop", "-D", c.data(), "-m", "fast")
	c.Start()
}
