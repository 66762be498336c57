package stapler_test

import (
	"context"
	"crypto/tls"
	"log"
	"net/http"

	"github.com/caddyserver/certmagic"

	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
)

func Example() {
	ctLog, err := proof.LoadLog("log.json")
	if err != nil {
		log.Fatal(err)
	}
	cert, err := tls.LoadX509KeyPair("chain.pem", "key.pem")
	if err != nil {
		log.Fatal(err)
	}
	s, err := stapler.New(stapler.Config{Logs: []*proof.Log{ctLog}})
	if err != nil {
		log.Fatal(err)
	}
	defer s.Close()

	server := &http.Server{Addr: "localhost:8443", TLSConfig: &tls.Config{
		GetCertificate: s.Wrap(func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &cert, nil }),
	}}
	log.Print(server.ListenAndServeTLS("", ""))
}

func ExampleStapler_Manage() {
	ctLog, err := proof.LoadLog("log.json")
	if err != nil {
		log.Fatal(err)
	}
	s, err := stapler.New(stapler.Config{Logs: []*proof.Log{ctLog}})
	if err != nil {
		log.Fatal(err)
	}
	defer s.Close()

	magic := certmagic.NewDefault()
	server := &http.Server{TLSConfig: s.Manage(magic)}
	if err := magic.ManageAsync(context.Background(), []string{"example.com"}); err != nil {
		log.Print(err)
		return
	}
	log.Print(server.ListenAndServeTLS("", ""))
}
