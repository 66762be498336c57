package ctcompat_test

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/proof"
)

const stepCACommand = "github.com/smallstep/certificates/cmd/step-ca@v0.30.2"

// The "crl" object and the template are those of docs/private-cas.md.
const (
	stepConfig = `{
	"root": "root.pem", "crt": "intermediate.pem", "key": "intermediate.key",
	"address": %[1]q, "dnsNames": ["127.0.0.1"],
	"db": {"type": "badgerv2", "dataSource": "db"},
	"crl": {"enabled": true, "generateOnRevoke": true, "idpURL": "https://%[1]s/1.0/crl"},
	"authority": {"provisioners": [{"type": "JWK", "name": "admin", "key": %[2]s, "options": {"x509": {"templateFile": %[3]q}}}]}
}`
	stepTemplate = `{
	"subject": {{ toJson .Subject }},
	"sans": {{ toJson .SANs }},
	"keyUsage": ["digitalSignature"],
	"extKeyUsage": ["serverAuth", "clientAuth"],
	"crlDistributionPoints": [%q]
}`
)

// A stepCA is a running step-ca, driven through the API that its "step" client uses.
type stepCA struct {
	*workshop
	url    string
	admin  jose.JSONWebKey // of its provisioner
	client *http.Client
}

// startStepCA starts a CA with a root and an intermediate. Its certificates name its CRL only with a template.
func startStepCA(w *workshop, program string, withTemplate bool) *stepCA {
	addr := testenv.FreeAddr(w.t)
	ca := &stepCA{workshop: w, url: "https://" + addr, admin: jose.JSONWebKey{Key: testca.NewKey(), KeyID: "admin", Algorithm: "ES256"}}

	root := crltest.NewWorld(w.t, time.Now()).Root("Root CA")
	intermediate := root.Issue("Intermediate CA", crltest.IsCA)
	ca.write("ca.pem", certfile.EncodeChain(root.Chain.Raw()))
	ca.write("root.pem", certfile.EncodeChain(root.Chain.Raw()))
	ca.write("intermediate.pem", certfile.EncodeChain(intermediate.Chain[:1].Raw()))
	ca.writeKey("intermediate.key", intermediate.Key)

	var template string
	if withTemplate {
		template = w.path("leaf.tpl")
		ca.write("leaf.tpl", fmt.Appendf(nil, stepTemplate, ca.crlURL()))
	}
	ca.write("ca.json", fmt.Appendf(nil, stepConfig, addr, crltest.Must(json.Marshal(ca.admin.Public())), template))

	cmd := w.command(program, "ca.json")
	cmd.Env = []string{"HOME=" + w.dir, "STEPPATH=" + w.dir}
	start(w.t, cmd)
	ca.client = &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: w.roots()}, DisableKeepAlives: true}}
	tlstest.Eventually(w.t, "step-ca serves", func() bool {
		resp, err := ca.client.Get(ca.url + "/health")
		return err == nil && resp.Body.Close() == nil
	})
	return ca
}

func (ca *stepCA) crlURL() string { return ca.url + "/1.0/crl" }

func (ca *stepCA) write(name string, data []byte) {
	check(ca.t, os.WriteFile(ca.path(name), data, 0o600))
}

func (ca *stepCA) writeKey(name string, key crypto.Signer) {
	ca.write(name, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: crltest.Must(x509.MarshalPKCS8PrivateKey(key))}))
}

// A stepRequest is the body of a request to sign or to revoke.
type stepRequest struct {
	Token   string `json:"ott"`
	CSR     string `json:"csr,omitempty"`
	Serial  string `json:"serial,omitempty"`
	Passive bool   `json:"passive,omitempty"`
}

// post authorises a request about subject with a one-time token, and returns the answer.
func (ca *stepCA) post(path, subject string, request stepRequest) []byte {
	signer := crltest.Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: ca.admin}, nil))
	request.Token = crltest.Must(jwt.Signed(signer).Claims(jwt.Claims{
		ID: rand.Text(), Issuer: "admin", Subject: subject, Audience: jwt.Audience{ca.url + path},
		Expiry: jwt.NewNumericDate(time.Now().Add(5 * time.Minute)),
	}).Serialize())

	resp, err := ca.client.Post(ca.url+path, "application/json", bytes.NewReader(crltest.Must(json.Marshal(request))))
	check(ca.t, err)
	defer resp.Body.Close()
	body := crltest.Must(io.ReadAll(resp.Body))
	if resp.StatusCode >= http.StatusMultipleChoices {
		ca.t.Fatalf("%s: %s: %s", path, resp.Status, body)
	}
	return body
}

// issue writes name.pem, with the intermediate, and name.key.
func (ca *stepCA) issue(name string) {
	key := testca.NewKey()
	csr := crltest.Must(x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}, key))
	body := ca.post("/1.0/sign", "127.0.0.1", stepRequest{CSR: string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE REQUEST", Bytes: csr}))})

	var answer struct{ Crt, CA string }
	check(ca.t, json.Unmarshal(body, &answer))
	ca.write(name+".pem", []byte(answer.Crt+answer.CA))
	ca.writeKey(name+".key", key)
}

func (ca *stepCA) revoke(name string) {
	serial := crltest.Must(tls.LoadX509KeyPair(ca.path(name+".pem"), ca.path(name+".key"))).Leaf.SerialNumber.String()
	ca.post("/1.0/revoke", serial, stepRequest{Serial: serial, Passive: true})
}

// revokeAndRefuse has the CA revoke a certificate before the log knows the CA, and then one of two sites.
// Nothing but the CA's own list tells the log.
func (ca *stepCA) revokeAndRefuse(logFlags, coverage string) {
	for _, name := range []string{"listed", "sound", "unseen"} {
		ca.issue(name)
	}
	ca.revoke("unseen")
	log := ca.serveLog("log", "--crl-interval 200ms "+logFlags)
	ca.run(1, ca.ctstaple, "submit --log log/log.json unseen.pem", "revoked by the CRL")

	sites := ca.serveSites([]*proof.Log{log})
	ca.run(0, ca.ctstaple, "status --log log/log.json listed.pem", "is current", coverage)

	ca.revoke("listed")
	sites.awaitRefusal(ca.t)
	ca.run(1, ca.ctstaple, "status --log log/log.json listed.pem", "is revoked")
	ca.run(0, ca.ctstaple, "status --log log/log.json sound.pem", "is current")
}

func TestStepCARevocationShutsTheSiteOut(t *testing.T) {
	program := testenv.Install(t, stepCACommand)
	ctstaple := testenv.Build(t, "cmd/ctstaple")

	// step-ca publishes no list for its root, so nothing covers the intermediate.
	const uncovered = `no CRL from the certificate's issuer, "CN=Root CA"`
	t.Run("the certificates name the list", func(t *testing.T) {
		ca := startStepCA(newWorkshop(t, ctstaple), program, true)
		ca.revokeAndRefuse("--crl-allow-private", uncovered)
	})
	t.Run("the operator names the list", func(t *testing.T) {
		ca := startStepCA(newWorkshop(t, ctstaple), program, false)
		ca.revokeAndRefuse("--crl "+ca.crlURL(), uncovered)
	})
	for name, withTemplate := range map[string]bool{"with a template": true, "with none": false} {
		t.Run("the intermediate is the log's root, "+name, func(t *testing.T) {
			ca := startStepCA(newWorkshop(t, ctstaple), program, withTemplate)
			ca.write("ca.pem", crltest.Must(os.ReadFile(ca.path("intermediate.pem"))))
			ca.revokeAndRefuse("--require-crl --crl "+ca.crlURL(), "covered (the log's word")
		})
	}
}
