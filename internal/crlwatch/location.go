package crlwatch

import (
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/ctstaple/ctstaple/internal/pki/crlfetch"
)

// namedPrefix starts the key under which a named list is kept, in the place of a URL.
const namedPrefix = "named:"

func isNamed(key string) bool { return strings.HasPrefix(key, namedPrefix) }

func isURL(location string) bool { return strings.Contains(location, "://") }

// namedKey leaves out a file's folder and a URL's query, which are not for the public, and tells
// locations apart by a hash.
func namedKey(location string) string {
	shown := "file " + filepath.Base(location)
	if isURL(location) {
		shown, _, _ = strings.Cut(location, "?")
	}
	digest := sha256.Sum256([]byte(location))
	return fmt.Sprintf("%s%x %s", namedPrefix, digest[:8], shown)
}

func publicName(key string) string {
	_, shown, _ := strings.Cut(key, " ")
	return shown
}

// checkLocation catches a slip of the operator's at the start, when somebody is looking.
func checkLocation(location string) error {
	if isURL(location) {
		return crlfetch.CheckURL(location)
	}
	info, err := os.Stat(location)
	if err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", location)
	}
	return err
}

func openLocation(ctx context.Context, fetcher *crlfetch.Fetcher, location string, have crlfetch.Validators) (*crlfetch.Response, error) {
	if isURL(location) {
		return fetcher.Get(ctx, location, have)
	}
	if err := checkLocation(location); err != nil { // opening a pipe would block
		return nil, err
	}
	file, err := os.Open(location)
	if err != nil {
		return nil, err
	}
	return &crlfetch.Response{Body: file}, nil
}
