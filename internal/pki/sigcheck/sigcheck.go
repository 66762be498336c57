// Package sigcheck checks certificates' signatures, faster for a CA that has signed many.
//
// A log and a monitor check one signature for each entry, and most are by a few keys. Over half of
// an ECDSA verification goes into multiplying the public key, which a table of that key's multiples
// does in a fraction of the time. Only P-256 with SHA-256 has such a table here. All else, and every
// signature that a table does not accept, is left to crypto/x509.
package sigcheck

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/fips140"
	"crypto/sha256"
	"crypto/x509"
	"sync"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
)

const (
	// tableAfter is how many good signatures earn an issuer a table. Together they take several times
	// as long as making it, so nobody gains by having tables made in vain.
	tableAfter = 500

	maxTables  = 8 // of 765 KiB each
	maxCounted = 1024
)

// An issuerID is the hash of a CA's certificate. The key would not do, since another certificate for
// it may forbid signing.
type issuerID [32]byte

// A Checker remembers the busiest issuers. The zero Checker is ready, and is safe for concurrent use.
type Checker struct {
	mu     sync.Mutex       // guards both maps
	good   map[issuerID]int // signatures that crypto/x509 has accepted
	tables map[issuerID]*keyTable
}

// Signs gives the same answer as [chain.Signs].
func (c *Checker) Signs(issuer, cert *x509.Certificate) bool {
	key, isECDSA := issuer.PublicKey.(*ecdsa.PublicKey)
	if !isECDSA || key.Curve != elliptic.P256() || cert.SignatureAlgorithm != x509.ECDSAWithSHA256 || fips140.Enabled() {
		return chain.Signs(issuer, cert)
	}

	// An issuer with a table has passed the checks that crypto/x509 makes of the issuer alone.
	id := issuerID(sha256.Sum256(issuer.Raw))
	if table := c.table(id); table != nil && string(issuer.RawSubject) == string(cert.RawIssuer) &&
		table.verify(sha256.Sum256(cert.RawTBSCertificate), cert.Signature) {
		return true
	}

	if !chain.Signs(issuer, cert) {
		return false
	}
	if c.count(id) == tableAfter {
		if table, err := newKeyTable(key); err == nil {
			c.keep(id, table)
		}
	}
	return true
}

func (c *Checker) table(id issuerID) *keyTable {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.tables[id]
}

// count notes a good signature, and returns how many the issuer now has.
func (c *Checker) count(id issuerID) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.good == nil || len(c.good) >= maxCounted {
		c.good = make(map[issuerID]int)
	}
	c.good[id]++
	return c.good[id]
}

// keep adds a table. If there is no room it drops them all, and the issuers that are still busy earn
// theirs again.
func (c *Checker) keep(id issuerID, table *keyTable) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.tables == nil || len(c.tables) >= maxTables {
		c.tables = make(map[issuerID]*keyTable)
	}
	c.tables[id] = table
	delete(c.good, id)
}
