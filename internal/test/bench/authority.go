package main

import (
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"errors"
	"io/fs"
	"math/big"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/testca"
)

// An authority is the CA of a folder of logs, as it is stored there. Its certificates name
// CRLAddr, so every run serves the list at that address.
type authority struct {
	Root, Intermediate []byte
	IntermediateKey    []byte
	CRLAddr            string
}

// loadAuthority makes the CA if dir has none.
func loadAuthority(dir string) authority {
	path := filepath.Join(dir, "ca.json")
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		ca := must(testca.New(func() time.Time { return time.Now().Add(-2 * longLife) }))
		check(os.WriteFile(path, must(json.Marshal(authority{
			Root:            ca.Root.Raw,
			Intermediate:    ca.Intermediate.Raw,
			IntermediateKey: must(x509.MarshalPKCS8PrivateKey(ca.IntermediateKey)),
			CRLAddr:         freeAddr(),
		})), 0o600))
	}

	var a authority
	check(json.Unmarshal(must(os.ReadFile(path)), &a))
	return a
}

func (a authority) issuer() *issuer {
	ca := must(testca.New(time.Now)) // for its clock
	ca.Root = must(x509.ParseCertificate(a.Root))
	ca.RootKey = nil
	ca.Intermediate = must(x509.ParseCertificate(a.Intermediate))
	ca.IntermediateKey = must(x509.ParsePKCS8PrivateKey(a.IntermediateKey)).(crypto.Signer)
	return newIssuer(ca, a.CRLAddr)
}

// serveCRL serves an empty list.
func (a authority) serveCRL(i *issuer) (stop func()) {
	list := must(x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		Number: big.NewInt(1), ThisUpdate: time.Now(), NextUpdate: time.Now().AddDate(0, 0, 7),
	}, i.Intermediate, i.IntermediateKey))
	server := &http.Server{
		Handler:           http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(list) }),
		ReadHeaderTimeout: time.Minute,
	}
	listener := must(net.Listen("tcp", a.CRLAddr))
	go func() { _ = server.Serve(listener) }() // it ends with an error when it is closed
	return func() { check(server.Close()) }
}
