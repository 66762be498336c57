// Package logdir creates and reads a log's folder: its public log.json, its two secret keys, the
// roots that it accepts, and the record of its last head.
package logdir

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/proof"
)

// DefaultValidFor bounds how long a revoked certificate lives, and how long clients ride out an
// outage of the log.
const DefaultValidFor = 4 * time.Hour

const (
	signingKeyType     = "PRIVATE KEY"
	accumulatorKeyType = "CTSTAPLE ACCUMULATOR KEY"
)

// A Dir is the path of a log's folder.
type Dir string

// LogFile is the path of the public log.json.
func (d Dir) LogFile() string { return filepath.Join(string(d), "log.json") }

// RootsFile is the path of the accepted roots.
func (d Dir) RootsFile() string { return filepath.Join(string(d), "roots.pem") }

// DataDir is the path of the embedded store.
func (d Dir) DataDir() string { return filepath.Join(string(d), "data") }

// AnchorFile is the default path of the record of the last head.
func (d Dir) AnchorFile() string { return filepath.Join(string(d), "last-head") }

func (d Dir) signingKeyFile() string     { return filepath.Join(string(d), "signing.key") }
func (d Dir) accumulatorKeyFile() string { return filepath.Join(string(d), "accumulator.key") }

// Init makes a new log. It writes nothing if any part of one is there already.
func (d Dir) Init(url string, roots []*x509.Certificate, validFor time.Duration) (*proof.Log, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	secret := accumulator.GenerateSecret()
	identity, err := proof.NewLog(url, &key.PublicKey, secret.Public().Bytes(), validFor)
	if err != nil {
		return nil, err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	description, err := json.Marshal(identity)
	if err != nil {
		return nil, err
	}
	description, err = withLatestRules(description)
	if err != nil {
		return nil, err
	}

	for _, path := range []string{d.signingKeyFile(), d.accumulatorKeyFile(), d.LogFile(), d.DataDir(), d.AnchorFile()} {
		if _, err := os.Lstat(path); err == nil {
			return nil, fmt.Errorf("%s already exists, and a log is never overwritten; use a new folder", path)
		}
	}
	if err := os.MkdirAll(string(d), 0o755); err != nil {
		return nil, err
	}
	if err := d.initRoots(roots); err != nil {
		return nil, err
	}
	if err := fileio.CreateKey(d.signingKeyFile(), signingKeyType, keyDER); err != nil {
		return nil, err
	}
	if err := fileio.CreateKey(d.accumulatorKeyFile(), accumulatorKeyType, secret.Bytes()); err != nil {
		return nil, err
	}
	if err := fileio.Create(d.LogFile(), description, 0o644); err != nil {
		return nil, err
	}
	return identity, nil
}

// initRoots keeps a roots.pem that is there already, if it is the one that was asked for.
func (d Dir) initRoots(roots []*x509.Certificate) error {
	encode := func(certs []*x509.Certificate) string { return string(certfile.EncodeChain(chain.Chain(certs).Raw())) }
	err := fileio.Create(d.RootsFile(), []byte(encode(roots)), 0o644)
	if !errors.Is(err, fs.ErrExist) {
		return err
	}
	if present, _, err := d.Roots(); err != nil || encode(present.Certificates()) != encode(roots) {
		return fmt.Errorf("%s already exists with other roots; move it away", d.RootsFile())
	}
	return nil
}

// Identity reads log.json.
func (d Dir) Identity() (*proof.Log, error) {
	identity, err := proof.LoadLog(d.LogFile())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf(`%s holds no log (there is no log.json); make one with "ctstaple log init"`, d)
	}
	return identity, err
}

// Roots reads the accepted roots, with a warning for each that cannot be used.
func (d Dir) Roots() (_ *chain.Roots, warnings []error, err error) {
	file, err := certfile.Read(d.RootsFile(), certfile.Options{})
	if err != nil {
		return nil, nil, err
	}
	roots, warnings, err := file.Roots()
	return chain.NewRoots(roots), warnings, err
}

// Keys reads the secrets.
func (d Dir) Keys() (keys ctlog.Keys, err error) {
	der, err := fileio.ReadKey(d.signingKeyFile(), signingKeyType)
	if err != nil {
		return keys, err
	}
	parsed, _ := x509.ParsePKCS8PrivateKey(der) // nil on an error
	keys.Signing, _ = parsed.(*ecdsa.PrivateKey)
	if keys.Signing == nil {
		return keys, fmt.Errorf("%s does not hold an ECDSA key", d.signingKeyFile())
	}

	der, err = fileio.ReadKey(d.accumulatorKeyFile(), accumulatorKeyType)
	if err != nil {
		return keys, err
	}
	keys.Accumulator, err = accumulator.ParseSecret(der)
	if err != nil {
		return keys, fmt.Errorf("%s: %w", d.accumulatorKeyFile(), err)
	}
	return keys, nil
}
