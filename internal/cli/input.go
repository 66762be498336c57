package cli

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/term"

	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

var errNoLog = errors.New("no log given: pass --log log.json or set CTSTAPLE_LOG")

// An input reads what the user named: logs, files and passwords.
type input struct {
	stdin  io.Reader
	prompt io.Writer // where to ask for a password
	warn   func(error)

	logFiles       []string // --log
	committeeFiles []string // --committee, of the commands that have it
	logRootFiles   []string // --log-roots
	passwordFile   string   // --password-file

	logHTTP *http.Client // reaches logs; set by loadLogRoots
}

// loadLogRoots runs before each command.
func (in *input) loadLogRoots() error {
	files := in.logRootFiles
	if file := os.Getenv("CTSTAPLE_LOG_ROOTS"); len(files) == 0 && file != "" {
		files = []string{file}
	}

	in.logHTTP = &http.Client{Transport: http.DefaultTransport}
	var all []*x509.Certificate
	for _, file := range files {
		roots, err := in.readRoots(file)
		if err != nil {
			return fmt.Errorf("--log-roots: %w", err)
		}
		all = append(all, roots...)
	}
	if len(all) > 0 {
		in.logHTTP.Transport = api.TransportTrusting(api.SystemRootsAnd(all))
	}
	return nil
}

// patientHTTP is for a command that asks once. One that keeps running has its own pauses.
func (in *input) patientHTTP() *http.Client {
	return &http.Client{Transport: patientTransport{next: in.logHTTP.Transport}}
}

// logs returns the logs that the user named, each once, or errNoLog.
func (in *input) logs() ([]*proof.Log, error) {
	var logs []*proof.Log
	for _, file := range filesOr(in.logFiles, "CTSTAPLE_LOG") {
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

// filesOr returns the files that flags named, or else those listed in an environment variable.
func filesOr(files []string, variable string) []string {
	if len(files) > 0 {
		return files
	}
	return slices.DeleteFunc(filepath.SplitList(os.Getenv(variable)), func(f string) bool { return f == "" })
}

// logWithHint returns the first of logs that a head with this hint may be from, or nil.
func logWithHint(logs []*proof.Log, hint proof.LogHint) *proof.Log {
	for _, log := range logs {
		if log.ID().Hint() == hint {
			return log
		}
	}
	return nil
}

// client returns the client through which a command calls log.
func (in *input) client(log *proof.Log) *logclient.Client {
	return logclient.New(log, logclient.Config{HTTPClient: in.patientHTTP()})
}

// readBytes reads a file of at most limit bytes; "-" is standard input.
func (in *input) readBytes(path string, limit int64) ([]byte, error) {
	if path == "-" {
		return fileio.ReadAll(in.stdin, limit)
	}
	return fileio.ReadFile(path, limit)
}

// open opens a file that may be too large for memory; "-" is standard input.
func (in *input) open(path string) (io.ReadCloser, error) {
	if path == "-" {
		return io.NopCloser(in.stdin), nil
	}
	return os.Open(path)
}

// fileOptions has certfile ask for the file's password, and leave a staple's carrier out of chains.
func (in *input) fileOptions(path string) certfile.Options {
	return certfile.Options{
		Stdin:    in.stdin,
		Password: func() ([]byte, error) { return in.password(path) },
		Skip:     func(cert *x509.Certificate) bool { return x509ext.IsCarrier(cert.Raw) },
	}
}

// readFile reads certificates or keys in any form; "-" is standard input.
func (in *input) readFile(path string) (*certfile.File, error) {
	return certfile.Read(path, in.fileOptions(path))
}

func (in *input) readChain(path string) ([]*x509.Certificate, error) {
	file, err := in.readFile(path)
	if err != nil {
		return nil, err
	}
	return file.Chain()
}

func (in *input) readRoots(path string) ([]*x509.Certificate, error) {
	file, err := in.readFile(path)
	if err != nil {
		return nil, err
	}
	roots, warnings, err := file.Roots()
	in.warn(errors.Join(warnings...))
	return roots, err
}

// password returns the password of the file at path. No flag takes the password itself, because
// other users of the machine can read a command line.
func (in *input) password(path string) ([]byte, error) {
	if in.passwordFile != "" {
		data, err := fileio.ReadFile(in.passwordFile, 4096)
		if err != nil {
			return nil, err
		}
		text, err := fileio.DecodeText(data)
		line, _, _ := bytes.Cut(text, []byte("\n"))
		return line, err
	}
	if password, ok := os.LookupEnv("CTSTAPLE_PASSWORD"); ok {
		return []byte(password), nil
	}
	if tty, ok := in.stdin.(*os.File); ok && term.IsTerminal(int(tty.Fd())) {
		fmt.Fprintf(in.prompt, "Password for %s: ", path)
		defer fmt.Fprintln(in.prompt)
		return term.ReadPassword(int(tty.Fd()))
	}
	return nil, fmt.Errorf("%w: pass --password-file or set CTSTAPLE_PASSWORD", certfile.ErrPasswordNeeded)
}

// readKeyPair reads a chain and its key, which may be in the same file.
func (in *input) readKeyPair(chainPath, keyPath string) ([]*x509.Certificate, crypto.Signer, error) {
	file, err := in.readFile(chainPath)
	if err != nil {
		return nil, nil, err
	}
	keys := file
	if keyPath != chainPath {
		keys, err = in.readFile(keyPath)
		if err != nil {
			return nil, nil, err
		}
	}

	certs, err := file.ChainFor(keys)
	if err != nil {
		return nil, nil, err
	}
	key, err := keys.Key(certs[0])
	return certs, key, err
}
