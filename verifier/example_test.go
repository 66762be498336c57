package verifier_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
)

// logJSON is a log's public identity. Programs embed the file, or read it with proof.LoadLog.
const logJSON = `{
	"version": 1,
	"url": "https://log.example.com",
	"key": "MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAEm8UlchV3gkLxZWMEAfKKZ1RN1ObqunU5gl8osDur+GSW7ulzxbxoGU3qcnjbou++pRW51eGManU21DHZfKHmIw==",
	"accumulator_key": "tNu/MtTO87F4Yq1hN1IsK1i1IQW1IH/tIoesHlm6YV8muic25u2OshRKjn2eXmfiGcq8Fw7O1QlBQmF6K01eac8Pmq2L4qkDgKgb9w7TiMagD6YU5+y00pLXjB9F6oRP",
	"valid_for": "4h0m0s"
}`

// A server with a valid chain but no staple is refused.
func Example() {
	trusted, err := proof.ParseLog([]byte(logJSON))
	if err != nil {
		log.Fatal(err)
	}
	v, err := verifier.New(verifier.Config{Logs: []*proof.Log{trusted}})
	if err != nil {
		log.Fatal(err)
	}
	server := httptest.NewTLSServer(http.NotFoundHandler())
	defer server.Close()

	client := &http.Client{Transport: v.Transport(server.Client().Transport.(*http.Transport))}
	resp, err := client.Get(server.URL)
	if err == nil {
		resp.Body.Close()
	}
	fmt.Println(errors.Is(err, verifier.ErrNoStaple))
	// Output: true
}

// Start by listening, and for your own hosts only.
func ExampleConfig() {
	trusted, err := proof.LoadLog("log.json")
	if err != nil {
		log.Fatal(err)
	}
	v, err := verifier.New(verifier.Config{
		Logs:            []*proof.Log{trusted},
		Hosts:           []string{"example.com"},
		PollRevocations: 10 * time.Second,
		ReportOnly:      true,
		Report:          func(f verifier.Failure) { slog.Warn("ctstaple", "host", f.Host, "err", f.Err) },
	})
	if err != nil {
		log.Fatal(err)
	}
	defer v.Close()
	http.DefaultClient.Transport = v.Transport(nil)
}

// A server refuses clients without a fresh proof, at the handshake and at each request after it.
func ExampleVerifier_ServerTLSConfig() {
	var v *verifier.Verifier // from verifier.New
	var clientCAs *x509.CertPool

	server := &http.Server{
		TLSConfig: v.ServerTLSConfig(&tls.Config{ClientCAs: clientCAs}),
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if _, err := v.Check(*r.TLS); err != nil {
				w.Header().Set("Connection", "close") // the next handshake brings a new staple
				http.Error(w, err.Error(), http.StatusForbidden)
				return
			}
			fmt.Fprintln(w, "hello,", r.TLS.PeerCertificates[0].URIs)
		}),
	}
	log.Fatal(server.ListenAndServeTLS("cert.pem", "key.pem"))
}
