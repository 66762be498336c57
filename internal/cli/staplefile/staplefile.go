// Package staplefile reads and writes the file of "ctstaple staple": a PEM chain that ends in a
// certificate carrying its staples, for servers such as nginx. Package stapling chooses the staples.
package staplefile

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/cosigning"
	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/stapling"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/x509ext"
)

// plainAfter is how long a new certificate waits for its staples before it is written without. Until
// it is written, the file does not match the server's key, and the server can neither start nor reload.
const plainAfter = 2 * time.Second

// ErrNotCurrent means that a log or a cosigner has proved the certificate revoked or expired.
var ErrNotCurrent = stapling.ErrNotCurrent

// A File is a stapled chain on disk. It is not safe for concurrent use.
type File struct {
	Path       string
	Logs       []*logclient.Client
	Committees []*cosigning.Client
	HTTP       *http.Client // fetches the logs' roots; nil for the default
	Compact    bool
	Now        func() time.Time

	// RewriteAfter is the age that a staple in the file must reach before a fresher one is reason
	// enough to write. With zero, each staple that is fetched is written.
	RewriteAfter time.Duration

	// The last staples, which may not have been written. They carry the server through an outage
	// for as long as if they had been.
	latest     [][]byte
	latestLeaf *x509.Certificate

	// Set once a log has proved latestLeaf revoked or expired. That is final: another log, which has
	// not heard of it, must not staple the certificate again when the first is down.
	notCurrent error

	roots rootFinder
}

// An Update says what was written.
type Update struct {
	Written    bool
	Staples    int
	Cosigned   int       // how many committees have cosigned one of them
	ValidUntil time.Time // of the staple that expires first
	Warning    error
	Dissent    error // why each member outside a quorum did not sign; set even if nothing was written
}

// Update fetches staples for a chain and writes both. It writes what it can even when it also
// returns an error: a log that fails keeps its last staple, and a chain that the file lacks is
// written even with none, so that the server can start. It writes nothing more once ctx is done.
func (f *File) Update(ctx context.Context, certs []*x509.Certificate) (Update, error) {
	old, err := f.read(certs[0])
	if err != nil {
		return Update{}, err
	}

	var update Update
	fetched := f.fetch(ctx, certs, old.staples)
	if !old.hasLeaf(certs[0]) {
		update.Written = f.writePlainIfSlow(certs, old.perm, fetched.done)
	}
	<-fetched.done
	update.Dissent = fetched.Dissent
	f.latest = fetched.Staples
	f.latestLeaf = certs[0]
	f.notCurrent = nil
	if errors.Is(fetched.failures, ErrNotCurrent) {
		f.notCurrent = fetched.failures
	}

	if len(fetched.Staples) > 0 {
		certs, err = f.withRoot(ctx, certs, old.certs, fetched.Fetched)
		if len(old.staples) == 0 { // once for a certificate, not at each run of a timer
			update.Warning = err
		}
	}
	if ctx.Err() != nil {
		return update, ctx.Err()
	}

	due := !slices.EqualFunc(certs, old.certs, (*x509.Certificate).Equal) ||
		fetched.Fetched && f.RewriteAfter == 0 ||
		stapling.Outdated(f.Logs, old.staples, fetched.Staples, f.RewriteAfter, f.Now())
	if !due {
		return update, fetched.failures
	}

	if err := f.write(certs, fetched.Staples, old.perm); err != nil {
		return update, errors.Join(fetched.failures, err)
	}
	update.Written = true
	update.Staples = len(fetched.Staples)
	update.Cosigned = fetched.Cosigned
	update.ValidUntil = fetched.ValidUntil
	return update, fetched.failures
}

// A fetch is a round of asking the logs. Its other fields are set once done is closed.
type fetch struct {
	done chan struct{}
	stapling.Result
	failures error
}

func (f *File) fetch(ctx context.Context, certs []*x509.Certificate, saved [][]byte) *fetch {
	round := &fetch{done: make(chan struct{})}
	if certs[0].Equal(f.latestLeaf) {
		if f.notCurrent != nil {
			round.failures = f.notCurrent
			close(round.done)
			return round
		}
		saved = slices.Concat(f.latest, saved)
	}
	request := stapling.Request{Logs: f.Logs, Committees: f.Committees, Chain: certs, Saved: saved, Compact: f.Compact, Now: f.Now}
	go func() {
		defer close(round.done)
		round.Result, round.failures = stapling.Refresh(ctx, request)
	}()
	return round
}

func (f *File) writePlainIfSlow(certs []*x509.Certificate, perm fs.FileMode, fetched <-chan struct{}) (written bool) {
	select {
	case <-fetched:
		return false
	case <-time.After(plainAfter):
		return f.write(certs, nil, perm) == nil // the write after the fetch reports a failure
	}
}

// A previous describes the file before an update.
type previous struct {
	perm    fs.FileMode
	certs   []*x509.Certificate // without the carrier
	staples [][]byte            // none if it holds another certificate, as it does after a renewal
}

func (p previous) hasLeaf(leaf *x509.Certificate) bool {
	return len(p.certs) > 0 && p.certs[0].Equal(leaf)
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
	old.certs, err = file.Certificates()
	if err != nil {
		return old, err
	}

	last := old.certs[len(old.certs)-1].Raw
	if x509ext.IsCarrier(last) {
		old.certs = old.certs[:len(old.certs)-1]
	}
	if old.hasLeaf(leaf) {
		old.staples, _ = x509ext.FromCertificate(last) // a damaged carrier holds none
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
