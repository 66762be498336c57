// Package certfile reads certificates and private keys in the forms people have them:
// PEM however it was saved, DER, PKCS#7 and PKCS#12. The content decides the form, never the name.
//
// Nothing is dropped in silence, and no error quotes a key or a password. The package puts
// a chain in order, but does not decide whether to trust it.
package certfile

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/pki/pbe"
)

// MaxSize is the size of the largest file that is read, in bytes.
const MaxSize = 16 << 20

var (
	// ErrPasswordNeeded reports an encrypted file or key when Options.Password is nil.
	ErrPasswordNeeded = errors.New("a password is needed")
	// ErrWrongPassword reports a password that does not decrypt the file or key.
	ErrWrongPassword = pbe.ErrWrongPassword
	// ErrNoKey reports a file with no private key in it.
	ErrNoKey = errors.New("no private key")
)

// Options says where standard input and passwords come from. The zero value is usable.
type Options struct {
	// Stdin is read for the path "-".
	Stdin io.Reader
	// Password is called at most once a file, and only when something has to be decrypted.
	Password func() ([]byte, error)
	// Skip names certificates that Chain ignores.
	Skip func(*x509.Certificate) bool
}

// A File is the contents of one file. Its methods may be called concurrently.
type File struct {
	name string
	skip func(*x509.Certificate) bool

	certs      []*x509.Certificate
	distrusted map[string]bool // by DER
	keys       []storedKey
	faults     []error  // parts that could not be read
	others     []string // what else is there, for telling the user what the file is instead
}

// Read reads the file at path, or Options.Stdin if path is "-".
func Read(path string, opts Options) (*File, error) {
	if path == "-" {
		if opts.Stdin == nil {
			return nil, errors.New("standard input cannot be used here: name a file")
		}
		data, err := fileio.ReadAll(opts.Stdin, MaxSize)
		if err != nil {
			return nil, fmt.Errorf("standard input: %w", err)
		}
		return Parse("standard input", data, opts)
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return nil, fmt.Errorf("%s: is a folder: name a file in it", path)
	}
	data, err := fileio.ReadFile(path, MaxSize)
	if err != nil {
		return nil, err
	}
	return Parse(path, data, opts)
}

// Parse reads data, which errors will call name. It fails if there is neither a certificate nor a key.
// Damage beside readable parts is reported by the methods, as only they know how much it matters.
func Parse(name string, data []byte, opts Options) (*File, error) {
	f := &File{name: name, skip: opts.Skip, distrusted: map[string]bool{}}
	if err := newParser(f, opts.Password).parse(data); err != nil {
		return nil, err
	}

	switch {
	case len(f.certs) > 0 || len(f.keys) > 0:
		return f, nil
	case len(f.faults) > 0:
		return nil, f.faults[0]
	}
	return nil, f.errorf("no certificate or private key%s", f.foundOnly())
}

// Certificates returns the certificates in file order, without duplicates.
// It fails if there are none, or if any part of the file is damaged.
func (f *File) Certificates() ([]*x509.Certificate, error) {
	if len(f.faults) > 0 {
		return nil, f.faults[0]
	}
	if len(f.certs) == 0 {
		return nil, f.errorf("no certificate%s", f.foundOnly())
	}
	return slices.Clone(f.certs), nil
}

// Roots returns the certificates as trust anchors, with a warning for each one left out
// because it is unreadable or marked as not for TLS. It fails if none remains.
func (f *File) Roots() (roots []*x509.Certificate, warnings []error, err error) {
	warnings = slices.Clone(f.faults)
	for _, c := range f.certs {
		if f.distrusted[string(c.Raw)] {
			warnings = append(warnings, f.errorf("%s is marked as not trusted for TLS", describe(c)))
			continue
		}
		roots = append(roots, c)
	}
	switch {
	case len(roots) > 0:
		return roots, warnings, nil
	case len(warnings) > 0:
		return nil, nil, fmt.Errorf("no usable root: %w", warnings[0])
	}
	return nil, nil, f.errorf("no certificate%s", f.foundOnly())
}

// EncodeChain returns the certificates as PEM.
func EncodeChain(ders [][]byte) []byte {
	var out []byte
	for _, der := range ders {
		out = append(out, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...)
	}
	return out
}

func (f *File) errorf(format string, args ...any) error {
	return fmt.Errorf("%s: %w", f.name, fmt.Errorf(format, args...))
}

// foundOnly says what the file does hold, to end a message about what it lacks.
func (f *File) foundOnly() string {
	var found []string
	if len(f.certs) > 0 {
		found = append(found, "certificates")
	}
	if len(f.keys) > 0 {
		found = append(found, "a private key")
	}
	found = append(found, f.others...)
	if len(found) == 0 {
		return ""
	}
	return ": found only " + strings.Join(found, " and ")
}
