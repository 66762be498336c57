package cosigner

import (
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/scheme/cosign"
	"github.com/ctstaple/ctstaple/proof"
)

const keyType = "CTSTAPLE COSIGNER KEY"

// A Dir is the path of a cosigner's folder.
type Dir string

// IdentityFile is the path of the public cosigner.json.
func (d Dir) IdentityFile() string { return filepath.Join(string(d), "cosigner.json") }

// RootsFile is the path of the cosigner's own roots, which it need not have.
func (d Dir) RootsFile() string { return filepath.Join(string(d), "roots.pem") }

func (d Dir) keyFile() string  { return filepath.Join(string(d), "cosigner.key") }
func (d Dir) logFile() string  { return filepath.Join(string(d), "log.json") }
func (d Dir) stateDir() string { return filepath.Join(string(d), "state") }

// LedgerDir returns the ledger's folder. Unless one is chosen it is beside d, so that a copy or a
// restore of d does not take the ledger along.
func (d Dir) LedgerDir(chosen string) (string, error) {
	if chosen != "" {
		return chosen, nil
	}
	path, err := filepath.Abs(string(d))
	return path + ".ledger", err
}

// A Setup describes a new cosigner. Log and URL are required.
type Setup struct {
	Log       *proof.Log
	URL, Name string
	Roots     []*x509.Certificate
	Ledger    string
}

// Init makes a new cosigner and its ledger. It writes nothing if any part of one is there already.
func (d Dir) Init(ctx context.Context, s Setup) (*proof.Cosigner, error) {
	secret := cosign.GenerateSecret()
	identity, err := proof.NewCosigner(s.Log.ID(), s.Name, s.URL, secret.Public().Bytes(), secret.ProvePossession())
	if err != nil {
		return nil, err
	}
	ledgerDir, err := d.LedgerDir(s.Ledger)
	if err != nil {
		return nil, err
	}
	for _, path := range []string{d.keyFile(), d.IdentityFile(), d.stateDir()} {
		if _, err := os.Lstat(path); err == nil {
			return nil, fmt.Errorf("%s already exists, and a cosigner is never overwritten; use a new folder", path)
		}
	}
	if present, err := proof.LoadLog(d.logFile()); err == nil && present.ID() != s.Log.ID() {
		return nil, fmt.Errorf("%s is of another log; use a new folder", d.logFile())
	}
	if _, err := os.Lstat(d.RootsFile()); err == nil && !d.hasRoots(s.Roots) {
		return nil, fmt.Errorf("%s already exists; give it as --roots, or move it away", d.RootsFile())
	}

	if err := createLedger(ctx, ledgerDir, identity); err != nil {
		return nil, err
	}
	return identity, d.write(s, secret, identity)
}

func (d Dir) hasRoots(want []*x509.Certificate) bool {
	present, err := d.roots()
	return err == nil && slices.EqualFunc(present, want, (*x509.Certificate).Equal)
}

func (d Dir) write(s Setup, secret *cosign.Secret, identity *proof.Cosigner) error {
	if err := os.MkdirAll(string(d), 0o755); err != nil {
		return err
	}
	if err := createJSON(d.logFile(), s.Log); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	if len(s.Roots) > 0 {
		if err := fileio.Replace(d.RootsFile(), certfile.EncodeChain(chain.Chain(s.Roots).Raw()), 0o644); err != nil {
			return err
		}
	}
	if err := fileio.CreateKey(d.keyFile(), keyType, secret.Bytes()); err != nil {
		return err
	}
	return createJSON(d.IdentityFile(), identity)
}

func createJSON(path string, value json.Marshaler) error {
	data, err := json.MarshalIndent(value, "", "  ")
	if err != nil {
		return err
	}
	return fileio.Create(path, append(data, '\n'), 0o644)
}

// contents are a folder's files, which belong together.
type contents struct {
	identity *proof.Cosigner
	secret   *cosign.Secret
	log      *proof.Log
}

func (d Dir) read() (c contents, err error) {
	c.identity, err = proof.LoadCosigner(d.IdentityFile())
	if errors.Is(err, fs.ErrNotExist) {
		return c, fmt.Errorf(`%s holds no cosigner (there is no cosigner.json); make one with "ctstaple cosigner init"`, d)
	} else if err != nil {
		return c, err
	}
	c.log, err = proof.LoadLog(d.logFile())
	if err != nil {
		return c, err
	}
	if c.log.ID() != c.identity.LogID() {
		return c, fmt.Errorf("%s is not the log that %s names", d.logFile(), d.IdentityFile())
	}

	key, err := fileio.ReadKey(d.keyFile(), keyType)
	if err != nil {
		return c, err
	}
	c.secret, err = cosign.ParseSecret(key)
	if err != nil {
		return c, fmt.Errorf("%s: %w", d.keyFile(), err)
	}
	if !slices.Equal(c.secret.Public().Bytes(), c.identity.Key()) {
		return c, fmt.Errorf("%s is not the key in %s", d.keyFile(), d.IdentityFile())
	}
	return c, nil
}

// roots returns nil if the folder has none.
func (d Dir) roots() ([]*x509.Certificate, error) {
	if _, err := os.Lstat(d.RootsFile()); errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	file, err := certfile.Read(d.RootsFile(), certfile.Options{})
	if err != nil {
		return nil, err
	}
	roots, warnings, err := file.Roots()
	return roots, errors.Join(append(warnings, err)...)
}
