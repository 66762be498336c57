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
	if stop(); !errors.Is(err, http.ErrServerClosed) {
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
		roots, err := os.ReadFile(path)
		if acme.TrustedRoots = x509.NewCertPool(); err == nil && !acme.TrustedRoots.AppendCertsFromPEM(roots) {
			err = errors.New("it holds no certificate")
		}
		return err
	})
	if err := flags.Parse(args); err != nil {
		return err
	} else if flags.NArg() == 0 {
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
	addr := listener.Addr().(*net.TCPAddr)
	acme.Agreed, acme.TestCA = true, acme.CA
	acme.DisableHTTPChallenge, acme.ListenHost, acme.AltTLSALPNPort = true, addr.IP.String(), addr.Port
	certmagic.Default.Storage = &certmagic.FileStorage{Path: *storage}
	magic := certmagic.NewDefault()

	s, err := stapler.New(stapler.Config{Logs: []*proof.Log{ctLog}})
	if err != nil {
		return err
	}
	defer s.Close()
	server := &http.Server{TLSConfig: s.Manage(magic), ReadHeaderTimeout: 10 * time.Second}

	if err := magic.ManageAsync(ctx, flags.Args()); err != nil {
		return err
	}
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "hello") })
	context.AfterFunc(ctx, func() { server.Close() })
	return server.ServeTLS(listener, "", "")
}
