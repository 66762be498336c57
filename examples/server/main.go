// Command server is an HTTPS server that staples a certificate read from files.
//
//	go run ./examples/server -log log.json -cert chain.pem -key key.pem
package main

import (
	"context"
	"crypto/tls"
	"errors"
	"flag"
	"fmt"
	"log"
	"net/http"
	"os"
	"os/signal"
	"time"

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
	flags := flag.NewFlagSet("server", flag.ExitOnError)
	logFile := flags.String("log", "log.json", "the log's description")
	certFile := flags.String("cert", "chain.pem", "the certificate and its intermediates")
	keyFile := flags.String("key", "key.pem", "its private key")
	listen := flags.String("listen", "localhost:8443", "the address to serve on")
	if err := flags.Parse(args); err != nil {
		return err
	}

	cert, err := tls.LoadX509KeyPair(*certFile, *keyFile)
	if err != nil {
		return err
	}
	ctLog, err := proof.LoadLog(*logFile)
	if err != nil {
		return err
	}

	s, err := stapler.New(stapler.Config{Logs: []*proof.Log{ctLog}})
	if err != nil {
		return err
	}
	defer s.Close()

	config := s.TLSConfig(&tls.Config{Certificates: []tls.Certificate{cert}})

	// Some clients check staples only in full handshakes. Keep their sessions from outliving a staple.
	s.GuardTickets(config, 0)

	server := &http.Server{
		Addr:              *listen,
		Handler:           http.HandlerFunc(hello),
		TLSConfig:         config,
		ReadHeaderTimeout: 10 * time.Second,
	}
	context.AfterFunc(ctx, func() { server.Close() })
	return server.ListenAndServeTLS("", "")
}

func hello(w http.ResponseWriter, _ *http.Request) {
	fmt.Fprintln(w, "hello")
}
