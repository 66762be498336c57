// Package staplefile reads and writes the file of "ctstaple staple": a PEM chain that ends in a
// certificate carrying its staples, for servers such as nginx. Package stapling chooses the staples.
package staplefile

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/stapling"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/x509ext"
)

// ErrNotCurrent means that a log has proved the certificate revoked or expired.
var ErrNotCurrent = stapling.ErrNotCurrent

// A File is a stapled chain on disk.
type File struct {
	Path    string
	Logs    []*logclient.Client
	Compact bool
	Now     func() time.Time
}

// An Update says what was written.
type Update struct {
	Written    bool
	Staples    int
	ValidUntil time.Time // of the staple that expires first
}

// Update fetches staples for a chain and writes both. It writes what it can even when it also
// returns an error: a log that fails keeps its last staple, and a renewed certificate is written
// even with none, so that the server is not left with one that expires.
func (f *File) Update(ctx context.Context, certs []*x509.Certificate) (Update, error) {
	old, err := f.read(certs[0])
	if err != nil {
		return Update{}, err
	}

	request := stapling.Request{Logs: f.Logs, Chain: certs, Saved: old.staples, Compact: f.Compact, Now: f.Now}
	result, failures := stapling.Refresh(ctx, request)
	if !old.otherLeaf && !result.Fetched && len(result.Staples) == len(old.staples) {
		return Update{}, failures
	}

	if err := f.write(certs, result.Staples, old.perm); err != nil {
		return Update{}, errors.Join(failures, err)
	}
	return Update{Written: true, Staples: len(result.Staples), ValidUntil: result.ValidUntil}, failures
}

// A previous describes the file before an update.
type previous struct {
	perm      fs.FileMode
	otherLeaf bool     // it holds another certificate, as it does after a renewal
	staples   [][]byte // none if otherLeaf
}

// read describes the file as it is. It refuses one that holds anything but certificates, so that no
// key is overwritten.
func (f *File) read(leaf *x509.Certificate) (previous, error) {
	info, err := os.Stat(f.Path)
	if errors.Is(err, fs.ErrNotExist) {
		return previous{perm: 0o644}, nil
	} else if err != nil {
		return previous{}, err
	}
	old := previous{perm: info.Mode().Perm()}
	if info.Mode().IsRegular() && info.Size() == 0 {
		return old, nil
	}

	file, err := certfile.Read(f.Path, certfile.Options{})
	if err != nil {
		return old, fmt.Errorf("not replacing a file that is not a chain: %w", err)
	}
	if _, err := file.Key(leaf); !errors.Is(err, certfile.ErrNoKey) {
		return old, fmt.Errorf("not replacing %s, which holds a private key or is damaged; write the chain to a file of its own", f.Path)
	}
	certs, err := file.Certificates()
	if err != nil {
		return old, err
	}

	old.otherLeaf = !certs[0].Equal(leaf)
	if !old.otherLeaf {
		old.staples, _ = x509ext.FromCertificate(certs[len(certs)-1].Raw) // a damaged carrier holds none
	}
	return old, nil
}

func (f *File) write(certs []*x509.Certificate, staples [][]byte, perm fs.FileMode) error {
	ders := chain.Chain(certs).Raw()
	if len(staples) > 0 {
		carrier, err := x509ext.NewCertificate(staples)
		if err != nil {
			return err
		}
		ders = append(ders, carrier)
	}

	path := f.Path
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target // certbot's live folder is all links
	}
	return fileio.Replace(path, certfile.EncodeChain(ders), perm)
}
