package replay

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	maxCachedSerials = 2 << 20 // 16 bytes each; a list that has more is kept alone
	minListCost      = 4096    // in serials, so that many short lists are bounded too

	maxCachedAuthorityBytes = 1 << 20
	minAuthorityCost        = 256
)

// The outcomes of checking an authority, other than a failure to read it.
var (
	// ErrNoAuthority means that what the leaf commits to does not entitle the log to revoke.
	ErrNoAuthority = errors.New("the revocation has no authority")

	// ErrUnjudged means that the answer turns on what crypto/x509 supports, which changes with
	// the Go release. So it proves nothing against the log.
	ErrUnjudged = errors.New("the revocation's authority cannot be judged")
)

// Authorities checks revocations. It is safe for concurrent use.
type Authorities struct {
	blobs Blobs

	// A CRL or a compromised key revokes many certificates in a row.
	encoded memo[[]byte]
	lists   memo[parsedList]
}

type parsedList struct {
	list *crl.List
	err  error
}

// NewAuthorities returns a checker that reads authorities and CRLs from blobs.
func NewAuthorities(blobs Blobs) *Authorities {
	return &Authorities{
		blobs:   blobs,
		encoded: memo[[]byte]{limit: maxCachedAuthorityBytes},
		lists:   memo[parsedList]{limit: maxCachedSerials},
	}
}

// Check checks the authority of e, if its event needs one. It uses only bytes that the leaf
// commits to, so that the answer is the same for everyone.
func (a *Authorities) Check(ctx context.Context, e Entry) error {
	if !e.Event.HasAuthority() {
		return nil
	}
	encoded, err := a.encoded.get(e.Authority, func() ([]byte, int, error) {
		encoded, err := a.blobs.Read(ctx, e.Authority, crl.MaxAuthority)
		return encoded, minAuthorityCost + cap(encoded), err
	})
	if err != nil {
		return err
	}

	authority, err := entry.ParseAuthority(encoded)
	switch {
	case err != nil:
		return fmt.Errorf("%w: %w", ErrNoAuthority, err)
	case e.Event == entry.KeyBlocked && (authority.Request == nil || authority.Request.Reason != proof.KeyCompromise):
		return fmt.Errorf("%w: only a key's own report of its compromise can block it", ErrNoAuthority)
	case authority.Request != nil:
		return checkRequest(e, authority.Request)
	}
	return a.checkCRL(ctx, e, authority.CRL)
}

func checkRequest(e Entry, request *proof.RevocationRequest) error {
	if request.Reason != proof.KeyCompromise && request.ID != e.ID {
		return fmt.Errorf("%w: the request withdraws another certificate", ErrNoAuthority)
	}
	key, err := x509.ParsePKIXPublicKey(e.Facts.SPKI)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUnjudged, err)
	}
	if err := request.Verify(key); err != nil {
		return fmt.Errorf("%w: %w", ErrNoAuthority, err)
	}
	return nil
}

func (a *Authorities) checkCRL(ctx context.Context, e Entry, authority *entry.CRLAuthority) error {
	path, err := revocationPath(e, authority.Issuers)
	if err != nil {
		return err
	}
	parsed, err := a.list(ctx, authority.Digest)
	if err != nil {
		return err
	} else if parsed.err != nil {
		return fmt.Errorf("%w: %w", ErrNoAuthority, parsed.err)
	}

	signer := path[len(path)-1]
	var listed bool
	if len(authority.Succession) == 0 {
		listed = crl.FindRevocation(path, []*crl.List{parsed.list}) != nil
	} else {
		signer, err = successorOf(signer, authority.Succession)
		if err != nil {
			return err
		}
		verified, err := parsed.list.Verify(signer)
		listed = err == nil && verified.Lists(path[len(path)-2])
	}
	if listed {
		return nil
	}

	if _, err := parsed.list.Verify(signer); errors.Is(err, crl.ErrAlgorithm) {
		return fmt.Errorf("%w: %w", ErrUnjudged, err)
	} else if err != nil {
		return fmt.Errorf("%w: %w", ErrNoAuthority, err)
	}
	return fmt.Errorf("%w: the CRL lists neither the certificate nor its issuers", ErrNoAuthority)
}

// successorOf returns the first certificate of a succession, if it may sign issuer's CRLs.
func successorOf(issuer *x509.Certificate, succession [][]byte) (*x509.Certificate, error) {
	certs, err := chain.Parse(succession)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUnjudged, err)
	}
	successor := certs[0]
	issuers := append(chain.Chain{issuer}, certs[1:]...)
	if crl.KinshipOf(successor, issuers) != crl.Unrelated {
		return successor, nil
	}

	for _, cert := range []*x509.Certificate{successor, issuer} {
		if cert.SignatureAlgorithm == x509.UnknownSignatureAlgorithm {
			return nil, fmt.Errorf("%w: %w", ErrUnjudged, x509.ErrUnsupportedAlgorithm)
		}
	}
	return nil, fmt.Errorf("%w: the CRL's signer is not a successor of %q", ErrNoAuthority, issuer.Subject)
}

// revocationPath returns the entry's certificate and the issuers, once they form a chain.
func revocationPath(e Entry, ders [][]byte) (chain.Chain, error) {
	cert, err := e.Cert.Parse()
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUnjudged, err)
	}
	issuers, err := chain.Parse(ders)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUnjudged, err)
	}
	// A precertificate's leaf has no signature, but the ID binds the issuer's key.
	if id, err := e.Cert.ID(issuers[0]); err != nil || id != e.ID {
		return nil, fmt.Errorf("%w: the CRL is not from the certificate's own issuers", ErrNoAuthority)
	}
	for i := 1; i < len(issuers); i++ {
		// Only the key matters here: the last issuer may be any certificate for it that can sign CRLs.
		err := chain.CheckSignature(issuers[i], issuers[i-1])
		if _, weak := errors.AsType[x509.InsecureAlgorithmError](err); weak || errors.Is(err, x509.ErrUnsupportedAlgorithm) {
			return nil, fmt.Errorf("%w: %w", ErrUnjudged, err)
		} else if err != nil {
			return nil, fmt.Errorf("%w: the path to the CRL's signer is broken: %w", ErrNoAuthority, err)
		}
	}
	return append(chain.Chain{cert}, issuers...), nil
}

// list returns the CRL with a hash, or why it is not one. An error is a failure to read it.
func (a *Authorities) list(ctx context.Context, digest entry.Digest) (parsedList, error) {
	return a.lists.get(digest, func() (parsed parsedList, cost int, _ error) {
		read := func(r io.Reader) { parsed.list, parsed.err = crl.Read(r) }
		if err := a.blobs.stream(ctx, digest, crl.MaxSize, read); err != nil {
			return parsedList{}, 0, err
		}
		cost = minListCost
		if parsed.err == nil {
			cost += parsed.list.Entries
		}
		return parsed, cost, nil
	})
}
