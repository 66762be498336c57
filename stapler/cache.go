package stapler

import (
	"slices"
	"strings"

	"github.com/caddyserver/certmagic"

	"github.com/ctstaple/ctstaple/internal/private"
)

// A cachedName is what certmagic's cache held for exactly one name, when it was read.
type cachedName struct {
	cache     *certmagic.Cache
	managed   []certmagic.Certificate
	unmanaged []certmagic.Certificate // loaded from the operator's own files
}

func readCache(magic *certmagic.Config, name string) (cachedName, error) {
	cache, err := private.Field[*certmagic.Cache](magic, "certCache")
	if err != nil || cache == nil {
		return cachedName{}, err
	}

	name = strings.ToLower(name)
	found := cachedName{cache: cache}
	for _, cert := range cache.AllMatchingCertificates(name) {
		managed, err := private.Field[bool](&cert, "managed")
		switch {
		case err != nil:
			return cachedName{}, err
		case !slices.Contains(cert.Names, name): // a wildcard that covers it
		case managed:
			found.managed = append(found.managed, cert)
		default:
			found.unmanaged = append(found.unmanaged, cert)
		}
	}
	return found, nil
}

func (n cachedName) manages(c *cert) bool { return slices.ContainsFunc(n.managed, c.sameLeaf) }

func (n cachedName) hasFromFile(c *cert) bool { return slices.ContainsFunc(n.unmanaged, c.sameLeaf) }

// evict takes c out of the cache, if it is managed.
func (n cachedName) evict(c *cert) {
	for _, cert := range n.managed {
		if c.sameLeaf(cert) {
			n.cache.Remove([]string{cert.Hash()})
		}
	}
}

func (id *identity) sameLeaf(cached certmagic.Certificate) bool { return id.leaf().Equal(cached.Leaf) }
