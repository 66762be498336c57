package page_test

import (
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"math/big"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/logtest"
)

func rowIDs(page string) (ids []string) {
	for _, match := range regexp.MustCompile(`<li><a href="\?id=(\w+)"`).FindAllStringSubmatch(page, -1) {
		ids = append(ids, match[1])
	}
	return ids
}

func TestEachCertificateHasOneRow(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	const total = 55
	for i := range total - 1 { // each has a name on every page
		log.Submit(log.Issue(fmt.Sprintf("z%02d.shop.example.com", i), fmt.Sprintf("a%02d.shop.example.com", i), "*.example.com"))
	}
	log.Submit(log.Issue("*.example.com"))

	first := get(t, log, "?name=shop.example.com&subdomains=on", 200, "a00.shop.example.com</a>", "2 other names")
	second := get(t, log, link(t, first, `rel="next" `), 200, ">*.example.com</a>")
	rows := rowIDs(first + second)
	distinct := make(map[string]bool)
	for _, id := range rows {
		distinct[id] = true
	}
	if len(rows) != total || len(distinct) != total || strings.Contains(second, "More<") {
		t.Errorf("%d certificates have %d rows, of which %d differ", total, len(rows), len(distinct))
	}
}

func TestSearchByNumberAndPattern(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	log.Submit(log.Issue("other.test"))
	template := log.Issue("wanted.test", "10.1.2.3", "spiffe://example.org/web").Leaf
	template.PublicKey = nil
	template.SerialNumber = big.NewInt(0x80cafe)
	cert := log.IssueFrom(template, nil)
	log.Submit(cert)
	log.Revoke(cert)
	log.Submit(log.Issue("80cafe"))
	id := rowIDs(get(t, log, "?name=wanted.test", 200))[0]
	digest := sha256.Sum256(cert.Leaf.Raw)

	search := func(typed string) []string { return rowIDs(get(t, log, "?name="+url.QueryEscape(typed), 200)) }
	check := func() {
		for _, typed := range []string{
			"serial=80CAFE", "00:80:ca:fe", "\u200e00 80 ca fe", "0x80cafe", "8440574", id,
			fmt.Sprintf("%x", digest), "sha256 Fingerprint=" + strings.ReplaceAll(fmt.Sprintf("% X", digest), " ", ":"),
			fmt.Sprintf("%x", sha256.Sum256(cert.Leaf.RawSubjectPublicKeyInfo)),
			"10.0.0.0/8", "spiffe://example.org",
		} {
			if got := search(typed); len(got) != 1 || got[0] != id {
				t.Errorf("%q finds %v", typed, got)
			}
		}
	}
	check()
	log.Restart()
	check()

	if got := search("80cafe"); len(got) != 2 {
		t.Errorf("a serial number that is also a host finds %v", got)
	}
	digest[31]++ // past the part that the log keeps in memory
	get(t, log, fmt.Sprintf("?name=%x", digest), 200, "No certificates")
	get(t, log, "?name="+strings.Repeat("ab", 20), 200, "No certificates", "not SHA-1")
	get(t, log, "?name=a*.test", 400, "cannot be matched")
	get(t, log, "?name=a.test&pattern=-1", 400, "damaged")
	get(t, log, "?name=a.test&pattern=9", 200, "No certificates")
}

func TestDownload(t *testing.T) {
	world := crltest.NewWorld(t, time.Now())
	root := world.Root("root")
	log := world.Log(node.Config{}, root.Chain[0])
	precert := root.Issue("a.test", crltest.IsPrecert)
	cert := root.Issue("a.test", crltest.KeyOf(precert), func(c *x509.Certificate, _ *crypto.Signer) {
		c.SerialNumber = precert.Chain[0].SerialNumber
	})
	fetch := func(query string) *httptest.ResponseRecorder {
		w := httptest.NewRecorder()
		log.Node().Handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/"+query, nil))
		return w
	}
	history := "?id=" + cert.ID().String()

	for _, c := range []*crltest.Cert{precert, cert} {
		log.Admit(c)
		page := fetch(history).Body.String()
		contains(t, page, fmt.Sprintf("%x", sha256.Sum256(c.Chain[0].Raw)))
		for start, want := range map[string][][]byte{"PEM</dt><dd><a ": c.Chain[:1].Raw(), "· <a ": c.Chain.Raw()} {
			w := fetch(link(t, page, start))
			if w.Body.String() != string(certfile.EncodeChain(want)) || !strings.HasPrefix(w.Header().Get("Content-Disposition"), "attachment") {
				t.Errorf("got %v and %s", w.Header(), w.Body)
			}
		}
	}
	for _, c := range []*crltest.Cert{precert, cert} {
		contains(t, fetch(fmt.Sprintf("?name=%x", sha256.Sum256(c.Chain[0].Raw))).Body.String(), history)
	}
	for query, status := range map[string]int{history + "&download=key": 400, "?download=chain": 400, "?download=chain&id=" + root.ID().String(): 404} {
		if got := fetch(query).Code; got != status {
			t.Errorf("%s: status %d", query, got)
		}
	}
}
