// Command certmagic is an HTTPS server that gets its certificate by ACME, staples it, and replaces
// it if it is revoked. Running it accepts the CA's terms of service.
//
//	go run ./examples/certmagic -log log.json -email you@example.com example.com
package main

import (
	"context"
	"crypto/x509"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"time"

	"github.com/caddyserver/certmagic"

	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, os.Args[1:])
	stop()
	if !errors.Is(err, http.ErrServerClosed) {
		log.Fatal(err)
	}
}

func run(ctx context.Context, args []string) error {
	flags := flag.NewFlagSet("certmagic", flag.ExitOnError)
	logFile := flags.String("log", "log.json", "the log's description")
	listen := flags.String("listen", ":443", "the address to serve on, where the CA's challenges arrive too")
	storage := flags.String("storage", "certmagic-data", "the folder for keys, certificates and staples")
	acme := &certmagic.DefaultACME
	flags.StringVar(&acme.Email, "email", "", "the contact address for the ACME account")
	flags.StringVar(&acme.CA, "ca", certmagic.LetsEncryptStagingCA, "the ACME directory")
	flags.Func("ca-root", "a PEM `file` with the root of a private CA's HTTPS endpoint", func(path string) error {
		roots, err := loadRoots(path)
		acme.TrustedRoots = roots
		return err
	})
	if err := flags.Parse(args); err != nil {
		return err
	}
	if flags.NArg() == 0 {
		return errors.New("name the domains to serve")
	}

	ctLog, err := proof.LoadLog(*logFile)
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", *listen)
	if err != nil {
		return err
	}
	defer listener.Close()

	// Prove control of the domains by the TLS-ALPN challenge, on the server's own port.
	addr := listener.Addr().(*net.TCPAddr)
	acme.DisableHTTPChallenge = true
	acme.ListenHost = addr.IP.String()
	acme.AltTLSALPNPort = addr.Port
	acme.Agreed = true
	acme.TestCA = acme.CA // retries would otherwise go to Let's Encrypt's staging CA
	certmagic.Default.Storage = &certmagic.FileStorage{Path: *storage}
	magic := certmagic.NewDefault()

	s, err := stapler.New(stapler.Config{Logs: []*proof.Log{ctLog}})
	if err != nil {
		return err
	}
	defer s.Close()

	// Manage comes before magic is used, so that the stapler hears of the first certificates.
	config := s.Manage(magic)
	if err := magic.ManageAsync(ctx, flags.Args()); err != nil {
		return err
	}

	server := &http.Server{
		Handler:           http.HandlerFunc(hello),
		TLSConfig:         config,
		ReadHeaderTimeout: 10 * time.Second,
	}
	context.AfterFunc(ctx, func() { server.Close() })
	return server.ServeTLS(listener, "", "")
}

func hello(w http.ResponseWriter, _ *http.Request) {
	fmt.Fprintln(w, "hello")
}

func loadRoots(path string) (*x509.CertPool, error) {
	pem, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	ok := roots.AppendCertsFromPEM(pem)
	if !ok {
		return nil, errors.New("it holds no certificate")
	}
	return roots, nil
}
