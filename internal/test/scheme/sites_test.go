package scheme

import (
	"crypto/x509"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
)

// A logtest log fetches no CRL, so the URLs in these certificates are left alone.
func TestRealSites(t *testing.T) {
	for host, validAt := range map[string]string{
		"amazon.com": "2026-02-02T00:00:01Z", "cloudflare.com": "2026-03-12T20:59:52Z", "docs.python.org": "2026-01-13T13:03:47Z",
		"fastly.com": "2026-02-27T03:47:49Z", "google.com": "2026-02-02T08:36:39Z", "microsoft.com": "2026-03-10T18:31:56Z",
	} {
		t.Run(host, func(t *testing.T) {
			read := func(kind string) []*x509.Certificate {
				return must(must(certfile.Read(testenv.CorpusPath(t, "sites", host+kind), certfile.Options{})).Certificates())
			}
			certs, roots := read(".chain.pem"), read(".root.pem")
			now := func() time.Time { return must(time.Parse(time.RFC3339, validAt)) }
			w := newWorld(t, logtest.Config{Roots: roots, Now: now})
			logs := []*proof.Log{w.Identity()}

			s := must(stapler.New(stapler.Config{Logs: logs, Now: now, Wait: time.Minute}))
			defer s.Close()
			stapled := served(s, certs)

			// Without the site's key there can be no handshake, so validate as crypto/tls would.
			opts := x509.VerifyOptions{DNSName: host, CurrentTime: now(), Roots: x509.NewCertPool(), Intermediates: x509.NewCertPool()}
			opts.Roots.AddCert(roots[0])
			for _, cert := range parsed(*stapled)[1:] {
				opts.Intermediates.AddCert(cert)
			}
			v := must(verifier.New(verifier.Config{Logs: logs, Now: now, RequirePresence: true}))
			if err := v.VerifyPeerCertificate(stapled.Certificate, must(certs[0].Verify(opts))); err != nil {
				t.Error(err)
			}
			for _, name := range certs[0].DNSNames {
				if _, page, err := w.client.List(t.Context(), proof.Query{Name: name}); err != nil || len(page.Records) != 1 {
					t.Errorf("%s: %v, %v", name, page, err)
				}
			}
		})
	}
}
