// Package staplefile keeps a PEM chain with its X.509 carrier, for servers that read files.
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
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// ErrNotCurrent means that a log has proved the certificate revoked or expired.
var ErrNotCurrent = errors.New("the certificate is not current")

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
	var update Update
	var staples [][]byte
	var failures error
	fresh := false
	for _, log := range f.Logs {
		head, staple := f.stillValid(log.Log(), old.staples)
		if head != nil {
			log.Remember(head)
		}
		if newHead, newStaple, err := f.fetch(ctx, log, certs); err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", log.Log().URL(), err))
		} else if head == nil || !newHead.Time().Before(head.Time()) {
			head, staple, fresh = newHead, newStaple, true
		}
		if head == nil {
			continue
		}
		if staples = append(staples, staple); len(staples) == 1 || head.Expiry(0).Before(update.ValidUntil) {
			update.ValidUntil = head.Expiry(0)
		}
	}
	if errors.Is(failures, ErrNotCurrent) {
		staples, update.ValidUntil = nil, time.Time{}
	}
	if renewed := old.exists && !old.sameLeaf; !renewed && len(staples) == len(old.staples) && (!fresh || len(staples) == 0) {
		return Update{}, failures
	}
	if err := f.write(certs, staples, old.perm); err != nil {
		return Update{}, errors.Join(failures, err)
	}
	update.Written, update.Staples = true, len(staples)
	return update, failures
}

type previous struct {
	exists, sameLeaf bool
	perm             fs.FileMode
	staples          [][]byte // if sameLeaf
}

// read also makes sure that nothing but certificates is about to be overwritten.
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
	if old.exists, old.sameLeaf = true, certs[0].Equal(leaf); old.sameLeaf {
		old.staples, _ = x509ext.FromCertificate(certs[len(certs)-1].Raw) // a damaged carrier holds none
	}
	return old, nil
}

func (f *File) stillValid(log *proof.Log, staples [][]byte) (*proof.Head, []byte) {
	for _, encoded := range staples {
		staple, err := x509ext.Parse(encoded)
		if err != nil {
			continue
		}
		if head, err := log.VerifyHead(staple.Head); err == nil && head.CheckFresh(f.Now(), 0, proof.ClockTolerance) == nil {
			return head, encoded
		}
	}
	return nil, nil
}

func (f *File) fetch(ctx context.Context, log *logclient.Client, certs []*x509.Certificate) (*proof.Head, []byte, error) {
	cert, err := log.Identify(ctx, certs)
	if err != nil {
		return nil, nil, err
	}
	proofs, err := log.Prove(ctx, []logclient.Cert{cert})
	if err == nil && proofs[0].Status == proof.Unknown {
		if _, err = log.Submit(ctx, certs); err == nil {
			proofs, err = log.Prove(ctx, []logclient.Cert{cert})
		}
	}
	if err != nil {
		return nil, nil, err
	}
	p := proofs[0]
	if p.Status == proof.Unknown {
		return nil, nil, errors.New("the log took the certificate but offers no proof of it")
	} else if p.Status != proof.Current {
		return nil, nil, fmt.Errorf("%w: it is %v, and must be replaced", ErrNotCurrent, p.Status)
	}
	staple := x509ext.Staple{Head: p.Head.Signed(), Currency: p.Currency, Presence: p.Presence}
	encoded, err := staple.Marshal()
	if f.Compact || err != nil {
		staple.Presence = nil
		encoded, err = staple.Marshal()
	}
	return p.Head, encoded, err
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
