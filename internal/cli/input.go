package cli

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/term"

	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

var errNoLog = errors.New("no log given: pass --log log.json or set CTSTAPLE_LOG")

// logs returns the logs that the user named, each once, or errNoLog.
func (a *app) logs() ([]*proof.Log, error) {
	files := a.logFiles
	if len(files) == 0 {
		files = slices.DeleteFunc(filepath.SplitList(os.Getenv("CTSTAPLE_LOG")), func(f string) bool { return f == "" })
	}
	var logs []*proof.Log
	for _, file := range files {
		log, err := proof.LoadLog(file)
		if err != nil {
			return nil, err
		}
		if !slices.ContainsFunc(logs, func(l *proof.Log) bool { return l.ID() == log.ID() }) {
			logs = append(logs, log)
		}
	}
	if len(logs) == 0 {
		return nil, errNoLog
	}
	return logs, nil
}

// eachLog runs f for every log, whatever happens at the others, and prints each failure. A no
// from one log outranks a failure to hear from another.
func (a *app) eachLog(f func(*logclient.Client) error) error {
	logs, err := a.logs()
	if err != nil {
		return err
	}
	var outcome error
	for _, log := range logs {
		err := f(logclient.New(log, logclient.Config{}))
		if a.complain(log.URL()+": ", err); errors.Is(err, errNo) {
			outcome = errNo
		} else if err != nil && outcome == nil {
			outcome = errReported
		}
	}
	return outcome
}

func (a *app) fileOptions(path string) certfile.Options {
	return certfile.Options{
		Stdin:    a.stdin,
		Password: func() ([]byte, error) { return a.password(path) },
		Skip:     func(cert *x509.Certificate) bool { return x509ext.IsCarrier(cert.Raw) },
	}
}

// readFile reads certificates or keys in any form; "-" is standard input.
func (a *app) readFile(path string) (*certfile.File, error) {
	return certfile.Read(path, a.fileOptions(path))
}

func (a *app) readChain(path string) ([]*x509.Certificate, error) {
	file, err := a.readFile(path)
	if err != nil {
		return nil, err
	}
	return file.Chain()
}

func (a *app) readRoots(path string) ([]*x509.Certificate, error) {
	file, err := a.readFile(path)
	if err != nil {
		return nil, err
	}
	roots, warnings, err := file.Roots()
	a.complain("warning: ", errors.Join(warnings...))
	return roots, err
}

// password is never taken from the command line, which other users of the machine can read.
func (a *app) password(path string) ([]byte, error) {
	if a.passwordFile != "" {
		data, err := fileio.ReadFile(a.passwordFile, 4096)
		if err == nil {
			data, err = fileio.DecodeText(data)
		}
		line, _, _ := bytes.Cut(data, []byte("\n"))
		return line, err
	}
	if password, ok := os.LookupEnv("CTSTAPLE_PASSWORD"); ok {
		return []byte(password), nil
	}
	if tty, ok := a.stdin.(*os.File); ok && term.IsTerminal(int(tty.Fd())) {
		fmt.Fprintf(a.stderr, "Password for %s: ", path)
		defer fmt.Fprintln(a.stderr)
		return term.ReadPassword(int(tty.Fd()))
	}
	return nil, fmt.Errorf("%w: pass --password-file or set CTSTAPLE_PASSWORD", certfile.ErrPasswordNeeded)
}

// readKeyPair reads a chain and its key, which may be in the same file.
func (a *app) readKeyPair(chainPath, keyPath string) ([]*x509.Certificate, crypto.Signer, error) {
	file, err := a.readFile(chainPath)
	if err != nil {
		return nil, nil, err
	}
	certs, err := file.Chain()
	if err == nil && keyPath != chainPath {
		file, err = a.readFile(keyPath)
	}
	if err != nil {
		return nil, nil, err
	}
	key, err := file.Key(certs[0])
	return certs, key, err
}
