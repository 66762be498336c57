package monitor_test

import (
	"crypto"
	"crypto/x509"
	"encoding/json"
	"net"
	"net/http"
	"net/url"
	"testing"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/proof"
)

func named(name string) crltest.Option {
	return func(c *x509.Certificate, _ *crypto.Signer) {
		if ip := net.ParseIP(name); ip != nil {
			c.IPAddresses = []net.IP{ip}
		} else if u := must(url.Parse(name)); u.Scheme != "" {
			c.URIs = []*url.URL{u}
		} else {
			c.DNSNames = []string{name}
		}
	}
}

func TestWatchPatterns(t *testing.T) {
	bothModes(t, func(t *testing.T, mode option) {
		t.Parallel()
		h := newHonest(t)
		o := h.owner(mode, watching("*.example.com"), watching("spiffe://example.org/ns"), watching("172.16.0.0/12"), watching("https://id.test"))
		for _, name := range []string{"example.com", "spiffe://example.org/nsa", "172.32.0.1", "https://id.test.evil/a"} {
			h.issue("other.test", named(name))
		}
		o.poll()

		for _, name := range []string{"a.b.example.com", "*.example.com", "spiffe://example.org/ns/web", "172.31.0.1", "https://id.test/a"} {
			c := h.issue("other.test", named(name))
			if got := o.poll(alert.NewCertificate)[0].Certificate; got.ID != c.ID() {
				t.Errorf("got %+v for %s", got, name)
			}
			h.Revoke(c, proof.Withdrawn)
			o.poll(alert.Revocation)
		}
	})
}

func issuedBy(ca *crltest.Cert) option {
	return func(c *monitor.Config) { c.OwnIssuers = append(c.OwnIssuers, ca.Chain[0]) }
}

func TestOwnIssuer(t *testing.T) {
	bothModes(t, func(t *testing.T, mode option) {
		t.Parallel()
		h := newHonest(t)
		o := h.owner(mode, watching("example.com"), issuedBy(h.ca))
		below := h.ca.Issue("this week's", crltest.IsCA)
		for _, ca := range []*crltest.Cert{h.ca, below} {
			h.Admit(ca.Issue("example.com"), ca.Issue("example.com", crltest.IsPrecert))
		}
		mine := h.issue("example.com")
		o.poll()
		h.Revoke(mine, proof.Withdrawn)
		o.poll(alert.Revocation)

		namesake := h.root.Issue("intermediate", crltest.IsCA, func(c *x509.Certificate, _ *crypto.Signer) {
			c.SubjectKeyId = h.ca.Chain[0].SubjectKeyId
		})
		for _, ca := range []*crltest.Cert{namesake, h.root} {
			h.Admit(ca.Issue("example.com"), ca.Issue("example.com", crltest.IsPrecert))
			o.poll(alert.NewCertificate, alert.NewCertificate)
		}
	})
}

// Only the chain, which no hash covers, has a precertificate's signature.
func TestOwnIssuerTakesNoChainOnTrust(t *testing.T) {
	h := newHonest(t)
	o := h.owner(light, watching("example.com"), issuedBy(h.ca))
	h.Admit(h.ca.Issue("example.com", crltest.IsPrecert))
	o.poll()
	ownEntry := must(h.API.Entries(t.Context(), 0, 0))

	h.Admit(h.root.Issue("example.com", crltest.IsPrecert))
	h.intercept(func(w http.ResponseWriter, r *http.Request) bool {
		return r.URL.Path == api.PathEntries && json.NewEncoder(w).Encode(ownEntry) == nil
	})
	o.poll(alert.NewCertificate)

	// While the chains are withheld the poll fails, and what needs no chain is still reported.
	withheld := h.root.Issue("a.example.com")
	h.Admit(withheld, h.root.Issue("b.example.com"), h.ca.Issue("c.example.com", crltest.IsPrecert))
	h.Revoke(withheld, proof.Withdrawn)
	h.intercept(func(w http.ResponseWriter, r *http.Request) bool {
		if r.URL.Path != api.PathEntries {
			return false
		}
		w.WriteHeader(http.StatusBadGateway)
		return true
	})
	if _, err := o.try(alert.Revocation); err == nil {
		t.Error("the poll succeeded")
	}
	h.Intercept.Store(nil)
	o.poll(alert.NewCertificate, alert.NewCertificate)
}
