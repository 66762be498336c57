package cosigning

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/proof"
)

// These bound the downloads with which one member shows its revocations in one round. All of them
// are held until it ends, and a member can name a different one for each certificate.
const (
	showTimeout = time.Minute
	showBytes   = 2 * crl.MaxSize
)

// A Revocation has been checked: the certificate's own key, or a CA on its chain, signed it.
type Revocation struct {
	// Request is nil for a revocation by CRL. It can be taken to any log.
	Request *proof.RevocationRequest

	// Position is that in the chain of the certificate that the CRL lists. 0 is the certificate itself.
	Position int
}

// KeyCompromised reports whether the certificate's key must never be used again.
func (r *Revocation) KeyCompromised() bool {
	return r.Request != nil && r.Request.Reason == proof.KeyCompromise
}

func (r *Revocation) String() string {
	switch {
	case r.KeyCompromised():
		return "its key has reported its own compromise"
	case r.Request != nil:
		return "its key has withdrawn it"
	case r.Position > 0:
		return "a CRL lists one of its issuers"
	}
	return "its issuer's CRL lists it"
}

// authorities fetches what one member shows. It is for one goroutine.
type authorities struct {
	api     *api.Client
	left    int64 // bytes that may yet be downloaded
	fetched map[entry.Digest]entry.Authority
	lists   map[entry.Digest]*crl.List
}

func newAuthorities(client *api.Client, maxBytes int64) *authorities {
	return &authorities{api: client, left: maxBytes, fetched: make(map[entry.Digest]entry.Authority), lists: make(map[entry.Digest]*crl.List)}
}

// check returns the revocation of cert that the authority with the given hash shows. Signatures
// decide, so the hashes themselves need no check.
func (a *authorities) check(ctx context.Context, hash []byte, cert Cert) (*Revocation, error) {
	if len(hash) != len(entry.Digest{}) {
		return nil, lying("it names an authority by %d bytes", len(hash))
	}
	authority, err := a.authority(ctx, entry.Digest(hash))
	if err != nil {
		return nil, err
	}
	if authority.Request != nil {
		return checkRequest(authority.Request, cert)
	}

	list, err := a.list(ctx, authority.CRL.Digest)
	if err != nil {
		return nil, err
	}
	return checkList(list, authority.CRL, cert.Chain)
}

func (a *authorities) authority(ctx context.Context, digest entry.Digest) (entry.Authority, error) {
	if authority, ok := a.fetched[digest]; ok {
		return authority, nil
	}
	var encoded []byte
	err := a.read(ctx, digest, func(r io.Reader) (err error) {
		encoded, err = fileio.ReadAll(r, crl.MaxAuthority)
		return err
	})
	if err != nil {
		return entry.Authority{}, err
	}

	authority, err := entry.ParseAuthority(encoded)
	if err != nil {
		return entry.Authority{}, lying("what it shows for a revocation is %v", err)
	}
	a.fetched[digest] = authority
	return authority, nil
}

func (a *authorities) list(ctx context.Context, digest entry.Digest) (*crl.List, error) {
	if list, ok := a.lists[digest]; ok {
		return list, nil
	}
	var list *crl.List
	err := a.read(ctx, digest, func(r io.Reader) (err error) {
		list, err = crl.Read(r)
		return err
	})
	if err != nil {
		return nil, err
	}
	a.lists[digest] = list
	return list, nil
}

func (a *authorities) read(ctx context.Context, digest entry.Digest, use func(io.Reader) error) error {
	body, err := a.api.Blob(ctx, digest)
	if err == nil {
		defer body.Close()
		limited := &io.LimitedReader{R: body, N: a.left}
		err = use(limited)
		a.left = limited.N
	}
	if a.left == 0 {
		return fmt.Errorf("%w: its authorities for revocations are too long to fetch in one round", ErrDown)
	}
	if err != nil {
		return fmt.Errorf("fetching its authority for a revocation: %w", describe(ctx, err))
	}
	return nil
}

func checkRequest(request *proof.RevocationRequest, cert Cert) (*Revocation, error) {
	applies := request.ID == cert.ID || request.Reason == proof.KeyCompromise
	if !applies || request.Verify(cert.Chain[0].PublicKey) != nil {
		return nil, lying("it shows a request that does not revoke certificate %v", cert.ID)
	}
	return &Revocation{Request: request}, nil
}

// checkList goes by the caller's own chain. Anyone can certify a CA's key and then list that
// certificate, so the member's chain counts only for the key that it ends with.
func checkList(list *crl.List, authority *entry.CRLAuthority, own chain.Chain) (*Revocation, error) {
	issuers, issuersErr := chain.Parse(authority.Issuers)
	succession, successionErr := chain.Parse(authority.Succession)
	if err := errors.Join(issuersErr, successionErr); err != nil {
		return nil, lying("the issuers of its CRL: %v", err)
	}
	issuer := issuers[len(issuers)-1]
	signer := issuer
	if len(succession) > 0 {
		signer = succession[0]
	}
	verified, err := list.Verify(signer)
	if err != nil {
		return nil, lying("its CRL: %v", err)
	}

	for i, cert := range own {
		if verified.Lists(cert) && chain.CheckSignature(issuer, cert) == nil && maySign(succession, issuer, own[i+1:]) {
			return &Revocation{Position: i}, nil
		}
	}
	if len(issuers) > 1 || len(succession) > 0 {
		// An honest member may know the CAs by other certificates than the caller has.
		return nil, nil
	}
	return nil, lying("it shows a CRL that does not revoke the certificate")
}

// maySign reports whether the first of a succession, if there is one, may sign issuer's lists.
// The caller's own certificates, from that issuer on, are in above.
func maySign(succession chain.Chain, issuer *x509.Certificate, above chain.Chain) bool {
	if len(succession) == 0 {
		return true
	}
	kin := chain.Chain{issuer}
	if len(above) > 0 && crl.ShareKey(above[0], issuer) {
		// Only a parent that signed the caller's own certificate for the issuer is a real one.
		kin = append(chain.Chain{above[0]}, succession[1:]...)
	}
	return crl.KinshipOf(succession[0], kin) != crl.Unrelated
}
