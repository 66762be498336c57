package main

import (
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"io"
	"log"
	"math/big"
	"net/http"
	"net/http/httptest"
	"os"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/ctstaple/ctstaple/internal/pki/testca"
)

// https CHAIN KEY starts a server, and puts its address in $SITE.
func https(ts *testscript.TestScript, _ bool, args []string) {
	cert, err := tls.LoadX509KeyPair(ts.MkAbs(args[0]), ts.MkAbs(args[1]))
	ts.Check(err)
	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.TLS = &tls.Config{Certificates: []tls.Certificate{cert}}
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	ts.Defer(server.Close)
	ts.Setenv("SITE", server.Listener.Addr().String())
}

// list FILE writes FILE.crl, in which the CA revokes the certificate that "issue FILE" made.
func list(ts *testscript.TestScript, ca *testca.CA, file string) {
	cert, err := tls.LoadX509KeyPair(ts.MkAbs(file+".pem"), ts.MkAbs(file+".key"))
	ts.Check(err)
	writeCRL(ts, ca, file+".crl", x509.RevocationListEntry{SerialNumber: cert.Leaf.SerialNumber, RevocationTime: time.Now()})
}

// strangerlist FILE writes an empty CRL of a CA that no log knows.
func strangerList(ts *testscript.TestScript, _ bool, args []string) {
	ca, err := testca.New(time.Now)
	ts.Check(err)
	writeCRL(ts, ca, args[0])
}

func writeCRL(ts *testscript.TestScript, ca *testca.CA, file string, revoked ...x509.RevocationListEntry) {
	now := time.Now()
	der, err := x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		Number: big.NewInt(now.UnixNano()), ThisUpdate: now, NextUpdate: now.Add(time.Hour), RevokedCertificateEntries: revoked,
	}, ca.Intermediate, ca.IntermediateKey)
	ts.Check(err)
	ts.Check(os.WriteFile(ts.MkAbs(file), der, 0o644))
}
