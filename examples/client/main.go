// Command client fetches a URL, and refuses a server whose certificate is not proved current.
//
//	go run ./examples/client -log log.json https://example.com
package main

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
)

// trustFiles name what the client trusts. Only log is required.
type trustFiles struct{ log, committee, roots string }

func main() {
	var files trustFiles
	flag.StringVar(&files.log, "log", "log.json", "the log's log.json `file`")
	flag.StringVar(&files.committee, "committee", "", "a committee.json `file`, to require its cosignature")
	flag.StringVar(&files.roots, "roots", "", "PEM `file` with the roots to trust (default the system's)")
	flag.Parse()
	if flag.NArg() != 1 {
		fmt.Fprintln(os.Stderr, "usage: client [-log FILE] [-committee FILE] [-roots FILE] URL")
		os.Exit(2)
	}

	if err := fetch(os.Stdout, files, flag.Arg(0)); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func fetch(out io.Writer, files trustFiles, url string) error {
	v, err := newVerifier(files)
	if err != nil {
		return err
	}
	defer v.Close()

	base, err := trusting(files.roots)
	if err != nil {
		return err
	}

	// The verifier's transport sends no request to an HTTPS server without a fresh staple.
	client := &http.Client{Transport: v.Transport(base), Timeout: time.Minute}
	resp, err := client.Get(url)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.TLS == nil {
		return errors.New("the answer came over plain HTTP, which proves nothing")
	}

	// The transport has already enforced the staple. Check is called only to learn how long it lasts.
	verdict, err := v.Check(*resp.TLS)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "%s; the certificate is proved current until %s\n", resp.Status, verdict.ValidUntil.Format(time.RFC3339))
	_, err = io.Copy(out, resp.Body)
	return err
}

func newVerifier(files trustFiles) (*verifier.Verifier, error) {
	log, err := proof.LoadLog(files.log)
	if err != nil {
		return nil, err
	}
	cfg := verifier.Config{Logs: []*proof.Log{log}}

	if files.committee != "" {
		committee, err := proof.LoadCommittee(files.committee)
		if err != nil {
			return nil, err
		}
		cfg.Committees = []*proof.Committee{committee}
	}
	return verifier.New(cfg)
}

// trusting returns a transport with the roots in a file. Nil stands for the default transport.
func trusting(rootsFile string) (*http.Transport, error) {
	if rootsFile == "" {
		return nil, nil
	}
	pem, err := os.ReadFile(rootsFile)
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	ok := roots.AppendCertsFromPEM(pem)
	if !ok {
		return nil, fmt.Errorf("%s holds no PEM certificate", rootsFile)
	}
	return &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: &tls.Config{RootCAs: roots}}, nil
}
