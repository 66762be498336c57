package stapler

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"io/fs"

	"github.com/caddyserver/certmagic"
)

// A site is the chain, key and metadata that certmagic has stored for one name and one issuer.
type site struct {
	identity      // empty if damaged
	damaged  bool // certmagic cannot load it
	keys     []string
}

// readSites returns a name's site of each issuer. To certmagic, one that lacks a file is absent.
func readSites(ctx context.Context, storage certmagic.Storage, issuers []certmagic.Issuer, name string) ([]site, error) {
	var sites []site
	for _, issuer := range issuers {
		s, err := readSite(ctx, storage, issuer.IssuerKey(), name)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return nil, err
		}
		sites = append(sites, s)
	}
	return sites, nil
}

func readSite(ctx context.Context, storage certmagic.Storage, issuer, name string) (site, error) {
	keys := certmagic.StorageKeys
	s := site{keys: []string{keys.SiteCert(issuer, name), keys.SitePrivateKey(issuer, name), keys.SiteMeta(issuer, name)}}
	var files [][]byte
	for _, key := range s.keys {
		data, err := storage.Load(ctx, key)
		if err != nil {
			return site{}, err
		}
		files = append(files, data)
	}

	s.identity, s.damaged = parseSite(files[0], files[1], files[2])
	return s, nil
}

func parseSite(chain, key, metadata []byte) (id identity, damaged bool) {
	pair, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return identity{}, true
	}
	if err := json.Unmarshal(metadata, new(certmagic.CertificateResource)); err != nil {
		return identity{}, true
	}
	id = identify(pair.Certificate)
	return id, id.unusable != nil
}

// siteToLoad returns the index of the site that certmagic would try to load, or -1 if there is none.
// It fails on a damaged one, and otherwise takes the latest, or the first of those.
func siteToLoad(sites []site) int {
	chosen := -1
	for i, s := range sites {
		if s.damaged {
			return i
		}
		if chosen < 0 || s.leaf().NotBefore.After(sites[chosen].leaf().NotBefore) {
			chosen = i
		}
	}
	return chosen
}

func (s site) delete(ctx context.Context, storage certmagic.Storage) error {
	for _, key := range s.keys {
		if err := storage.Delete(ctx, key); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
