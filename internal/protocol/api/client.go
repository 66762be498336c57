package api

import (
	"context"
	"crypto/x509"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/proof"
)

func number(n uint64) []string { return []string{strconv.FormatUint(n, 10)} }

// AddChain submits a certificate or a precertificate.
func (c *Client) AddChain(ctx context.Context, chain [][]byte, precert bool) (*entry.SCT, error) {
	if precert {
		return post[entry.SCT](ctx, c, PathAddPreChain, AddChain{Chain: chain})
	}
	return post[entry.SCT](ctx, c, PathAddChain, AddChain{Chain: chain})
}

// Roots fetches the accepted roots.
func (c *Client) Roots(ctx context.Context) (*Roots, error) {
	return get[Roots](ctx, c, PathRoots, nil)
}

// RootCertificates fetches the accepted roots and parses them. It skips a root that does not
// parse, so that one odd root does not make the others unusable. The result may be empty.
func (c *Client) RootCertificates(ctx context.Context) ([]*x509.Certificate, error) {
	out, err := c.Roots(ctx)
	if err != nil {
		return nil, err
	}
	var roots []*x509.Certificate
	for _, der := range out.Certificates {
		if root, err := x509.ParseCertificate(der); err == nil {
			roots = append(roots, root)
		}
	}
	return roots, nil
}

// Head fetches the latest head.
func (c *Client) Head(ctx context.Context) (*Head, error) { return get[Head](ctx, c, PathHead, nil) }

// Present shows the log one of its own heads, and fetches its latest. A log that has lost the
// head halts.
func (c *Client) Present(ctx context.Context, head proof.SignedHead) (*Head, error) {
	return post[Head](ctx, c, PathHead, Head{Head: head.Bytes()})
}

// Proofs fetches proofs for at most MaxBatch certificates.
func (c *Client) Proofs(ctx context.Context, ids []proof.CertID) (*Proofs, error) {
	return post[Proofs](ctx, c, PathProofs, ProofsRequest{IDs: ids})
}

// Absence fetches a proof that a certificate is not current.
func (c *Client) Absence(ctx context.Context, id proof.CertID) (*Absence, error) {
	return get[Absence](ctx, c, PathAbsence, url.Values{"id": {id.String()}})
}

// Leaves fetches at most MaxLeaves leaves, with proofs for the tree of the given size.
func (c *Client) Leaves(ctx context.Context, indexes []uint64, size uint64) (*Leaves, error) {
	query := url.Values{"tree_size": number(size)}
	for _, index := range indexes {
		query["index"] = append(query["index"], number(index)...)
	}
	return get[Leaves](ctx, c, PathLeaves, query)
}

// Entries fetches entries from start to end, both included. The log may send only the first few.
func (c *Client) Entries(ctx context.Context, start, end uint64) (*Entries, error) {
	return get[Entries](ctx, c, PathEntries, url.Values{"start": number(start), "end": number(end)})
}

// Extension fetches the proof that the tree of size second extends that of size first.
func (c *Client) Extension(ctx context.Context, first, second uint64) (proof.Extension, error) {
	if first == 0 || first == second {
		return nil, nil
	}
	out, err := get[Consistency](ctx, c, PathConsistency, url.Values{"first": number(first), "second": number(second)})
	if err != nil {
		return nil, err
	}
	return ParseHashes(out.Consistency)
}

// Revoke sends a revocation request, and fetches the proofs for its certificate.
func (c *Client) Revoke(ctx context.Context, chain [][]byte, request proof.RevocationRequest) (*Proofs, error) {
	return post[Proofs](ctx, c, PathRevoke, Revoke{Chain: chain, Request: request.Bytes()})
}

// Revocations fetches the indexes of entries with an authority, from start on.
func (c *Client) Revocations(ctx context.Context, start uint64) (*Revocations, error) {
	return get[Revocations](ctx, c, PathRevocations, url.Values{"start": number(start)})
}

// Recent fetches the signed list of recent revocations.
func (c *Client) Recent(ctx context.Context) ([]byte, error) {
	return c.fetch(ctx, http.MethodGet, PathRecent, nil, nil)
}

// Blob opens a blob. The caller bounds the time and the length, and checks the hash.
func (c *Client) Blob(ctx context.Context, digest entry.Digest) (io.ReadCloser, error) {
	return c.open(ctx, http.MethodGet, PathBlob+hex.EncodeToString(digest[:]), nil, "", nil)
}

// ParseHashes reads a Merkle proof as JSON carries it.
func ParseHashes(list [][]byte) ([][32]byte, error) {
	hashes := make([][32]byte, len(list))
	for i, h := range list {
		if len(h) != len(hashes[i]) {
			return nil, fmt.Errorf("%w: a hash of %d bytes", proof.ErrMalformed, len(h))
		}
		hashes[i] = [32]byte(h)
	}
	return hashes, nil
}

// FormatHashes is the inverse of ParseHashes.
func FormatHashes(hashes [][32]byte) [][]byte {
	list := make([][]byte, len(hashes))
	for i := range hashes {
		list[i] = hashes[i][:]
	}
	return list
}
