package caddyplugin

import (
	"crypto/x509"
	"fmt"

	"github.com/caddyserver/caddy/v2"

	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
)

// loadLogRoots reads the CAs that may certify a log's own HTTPS server. There are none if path is empty.
func loadLogRoots(path string) ([]*x509.Certificate, error) {
	if path == "" {
		return nil, nil
	}
	expanded, err := caddy.NewReplacer().ReplaceOrErr(path, true, true)
	if err != nil {
		return nil, fmt.Errorf("log_roots %s: %w", path, err)
	}
	file, err := certfile.Read(expanded, certfile.Options{})
	if err != nil {
		return nil, err
	}
	roots, _, err := file.Roots() // one unreadable root does not spoil a bundle
	return roots, err
}

// poolOf returns nil, for the system's roots alone, if there are no others.
func poolOf(roots []*x509.Certificate) *x509.CertPool {
	if roots == nil {
		return nil
	}
	return api.SystemRootsAnd(roots)
}

// logRootsOption leaves a path with a placeholder for when Caddy runs.
func logRootsOption(path *string) option {
	return single(func(arg string) error {
		*path = arg
		if hasPlaceholder(arg) {
			return nil
		}
		_, err := loadLogRoots(arg)
		return err
	})
}
