package stapler_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log"
	"net/http"

	"github.com/caddyserver/certmagic"

	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/logtest"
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

	config := s.TLSConfig(&tls.Config{Certificates: []tls.Certificate{cert}})
	server := &http.Server{Addr: "localhost:8443", TLSConfig: config}
	log.Print(server.ListenAndServeTLS("", ""))
}

// Refresh waits for the staples, so a server can refuse to start without them.
func ExampleStapler_Refresh() {
	t := new(testenv.ExampleT) // for a log and a certificate; programs load them from files
	defer t.End()
	ctLog := logtest.New(t, logtest.Config{})
	cert := ctLog.Issue("example.com")

	s, err := stapler.New(stapler.Config{Logs: []*proof.Log{ctLog.Identity()}})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	if err := errors.Join(s.Add(&cert), s.Refresh(context.Background())); err != nil {
		t.Fatal(err)
	}
	for _, status := range s.Certificates() {
		fmt.Println(status.Names, status.State)
	}
	// Output: [example.com] stapled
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
