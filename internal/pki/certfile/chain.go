package certfile

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// maxChain bounds a chain's certificates, since ordering them may check a signature for every pair.
const maxChain = 32

// Chain returns the leaf and then each issuer in turn, as far as the file goes, whatever the file's order.
//
// Where an issuer is there in several versions, the path takes a cross-signed one. Intermediates of the
// other paths follow at the end, since any of them may lead to the root that a verifier has.
// A certificate unrelated to the leaf is left out if the chain reaches a root, and is otherwise
// the sign of a missing intermediate, which is an error.
//
// Of several certificates that could be the leaf, it takes the only one whose key is in the file.
func (f *File) Chain() ([]*x509.Certificate, error) { return f.ChainFor(f) }

// ChainFor is Chain, but looks in keys for the private key that tells the leaf from other candidates.
func (f *File) ChainFor(keys *File) ([]*x509.Certificate, error) {
	certs, err := f.Certificates()
	if err != nil {
		return nil, err
	}
	if f.skip != nil {
		certs = slices.DeleteFunc(certs, f.skip)
	}
	if len(certs) == 0 {
		return nil, f.errorf("no certificate that can start a chain")
	}
	if len(certs) > maxChain {
		return nil, f.errorf("%d certificates are too many for a chain (the limit is %d): is this a bundle of roots?", len(certs), maxChain)
	}
	chain, err := order(link(certs), keys)
	if err != nil {
		return nil, f.errorf("%w", err)
	}
	return chain, nil
}

// A node is a certificate in the graph of who signed whom.
type node struct {
	*x509.Certificate
	selfSigned bool
	issues     bool    // it signed another certificate of the file
	issuers    []*node // cross-signed before self-signed, then the last to expire first
}

// link finds who signed whom. Its result does not depend on the order of certs.
func link(certs []*x509.Certificate) []*node {
	nodes := make([]*node, len(certs))
	for i, c := range certs {
		nodes[i] = &node{Certificate: c, selfSigned: signed(c, c)}
	}
	slices.SortFunc(nodes, func(a, b *node) int {
		return cmp.Or(trueFirst(!a.selfSigned, !b.selfSigned), b.NotAfter.Compare(a.NotAfter), bytes.Compare(a.Raw, b.Raw))
	})
	for _, child := range nodes {
		for _, parent := range nodes {
			if !child.selfSigned && parent != child && signed(parent.Certificate, child.Certificate) {
				child.issuers = append(child.issuers, parent)
				parent.issues = true
			}
		}
	}
	return nodes
}

func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

// signed reports whether parent signed child. Unlike chain.Signs it only orders a file, so it goes
// by name alone if the signature is of a kind that cannot be checked. Refusing that is up to a verifier.
func signed(parent, child *x509.Certificate) bool {
	if !bytes.Equal(parent.RawSubject, child.RawIssuer) {
		return false
	}
	err := parent.CheckSignature(child.SignatureAlgorithm, child.RawTBSCertificate, child.Signature)
	var insecure x509.InsecureAlgorithmError
	return err == nil || errors.Is(err, x509.ErrUnsupportedAlgorithm) || errors.As(err, &insecure)
}

// order returns the chain as File.Chain describes it.
func order(nodes []*node, keys *File) ([]*x509.Certificate, error) {
	candidates := findLeaves(nodes)
	leaf, err := chooseLeaf(candidates, keys)
	if err != nil {
		return nil, err
	}
	path := []*node{leaf}
	for next := nextIssuer(path); next != nil; next = nextIssuer(path) {
		path = append(path, next)
	}

	// related is the path, and then the issuers on every other path from the leaf.
	related := slices.Clone(path)
	for i := 0; i < len(related); i++ {
		for _, issuer := range related[i].issuers {
			if !slices.Contains(related, issuer) {
				related = append(related, issuer)
			}
		}
	}
	// In a file with several leaves, what is left over belongs to the others.
	if len(candidates) == 1 {
		if err := checkGap(nodes, related, path[len(path)-1]); err != nil {
			return nil, err
		}
	}

	var chain []*x509.Certificate
	for i, n := range related {
		if i < len(path) || !n.selfSigned {
			chain = append(chain, n.Certificate)
		}
	}
	return chain, nil
}

// nextIssuer returns the best issuer of the path's last certificate, or nil. It skips a CA that is on
// the path already, because two CAs may have signed each other.
func nextIssuer(path []*node) *node {
	for _, issuer := range path[len(path)-1].issuers {
		if !slices.ContainsFunc(path, func(n *node) bool {
			return bytes.Equal(n.RawSubject, issuer.RawSubject) && bytes.Equal(n.RawSubjectPublicKeyInfo, issuer.RawSubjectPublicKeyInfo)
		}) {
			return issuer
		}
	}
	return nil
}

// findLeaves picks among the certificates that signed no other: end entities, failing that intermediates, then roots.
func findLeaves(nodes []*node) []*node {
	var entities, intermediates, roots []*node
	for _, n := range nodes {
		switch {
		case n.issues:
		case n.selfSigned && (n.IsCA || n.Version < 3):
			roots = append(roots, n)
		case n.IsCA:
			intermediates = append(intermediates, n)
		default:
			entities = append(entities, n)
		}
	}
	switch {
	case len(entities) > 0:
		return entities
	case len(intermediates) > 0:
		return intermediates
	}
	return roots
}

// chooseLeaf returns the only candidate, or else the only one whose private key is in keys.
func chooseLeaf(candidates []*node, keys *File) (*node, error) {
	if len(candidates) == 0 {
		return nil, errors.New("no leaf: every certificate is the issuer of another")
	}
	if len(candidates) == 1 {
		return candidates[0], nil
	}

	var names []string
	var withKey []*node
	for _, n := range candidates {
		names = append(names, fmt.Sprintf("%s (serial %x)", describe(n.Certificate), n.SerialNumber))
		_, err := keys.Key(n.Certificate)
		switch {
		case err == nil:
			withKey = append(withKey, n)
		case errors.Is(err, ErrWrongPassword), errors.Is(err, ErrPasswordNeeded):
			return nil, fmt.Errorf("more than one certificate could be the leaf, and the key that would tell is locked: %w", err)
		}
	}
	if len(withKey) == 1 {
		return withKey[0], nil
	}
	return nil, fmt.Errorf("more than one certificate could be the leaf: %s; keep one", strings.Join(names, ", "))
}

// checkGap reports a missing intermediate: the chain reaches no root, yet certificates are left over.
func checkGap(nodes, related []*node, last *node) error {
	if len(related) == len(nodes) || slices.ContainsFunc(related, func(n *node) bool { return n.selfSigned }) {
		return nil
	}
	var detail string
	for _, n := range nodes {
		if slices.Contains(related, n) {
			continue
		}
		detail = describe(n.Certificate) + " is there but did not issue it"
		if bytes.Equal(n.RawSubject, last.RawIssuer) {
			detail = "a certificate of that name is there, but the signature does not match its key"
			break
		}
	}
	return fmt.Errorf("the chain has a gap: the issuer of %s, %q, is missing (%s)", describe(last.Certificate), last.Issuer.String(), detail)
}

// describe names a certificate in a message, quoted because its issuer chose the characters.
func describe(c *x509.Certificate) string {
	name := c.Subject.String()
	if name == "" && len(c.DNSNames) > 0 {
		name = c.DNSNames[0]
	}
	return fmt.Sprintf("%q", name)
}
