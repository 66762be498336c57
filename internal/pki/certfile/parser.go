package certfile

import (
	"bytes"
	"crypto/x509"
	"slices"
	"sync"

	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/pki/pbe"
)

// maxItems bounds the certificates, keys and faults of one file.
const maxItems = 10_000

// A parser fills a File from bytes. It records damage as a fault and reads on. The code for each
// form (pem.go, der.go, pkcs12.go) adds to the File only through the methods here.
type parser struct {
	file     *File
	password func() ([]byte, error)
	budget   pbe.Budget
	seen     map[string]bool // certificates, by DER
}

func newParser(file *File, password func() ([]byte, error)) *parser {
	if password == nil {
		password = func() ([]byte, error) { return nil, ErrPasswordNeeded }
	}
	return &parser{file: file, password: sync.OnceValues(password), seen: map[string]bool{}}
}

// parse fails only if data is over a limit.
func (p *parser) parse(data []byte) error {
	switch {
	case len(data) > MaxSize:
		return p.file.errorf("%w: the limit is %d bytes", fileio.ErrTooLarge, MaxSize)
	case looksBinary(data):
		p.addBinary(bytes.Clone(data))
	default:
		p.addText(data)
	}
	if p.full() {
		return p.file.errorf("%w: the limit is %d certificates, keys and damaged blocks", fileio.ErrTooLarge, maxItems)
	}
	return nil
}

func (p *parser) full() bool { return len(p.file.certs)+len(p.file.keys)+len(p.file.faults) > maxItems }

func (p *parser) addCertificate(c *x509.Certificate) {
	if !p.seen[string(c.Raw)] {
		p.seen[string(c.Raw)] = true
		p.file.certs = append(p.file.certs, c)
	}
}

func (p *parser) addKey(k storedKey) {
	k.open = sync.OnceValues(k.open) // decrypting is slow by design
	p.file.keys = append(p.file.keys, k)
}

// distrust records that the file marks a certificate as not for TLS.
func (p *parser) distrust(der []byte) { p.file.distrusted[string(der)] = true }

// fault records a part that could not be read.
func (p *parser) fault(format string, args ...any) {
	p.file.faults = append(p.file.faults, p.file.errorf(format, args...))
}

// note records something that is neither a certificate nor a key. A few are enough for a message.
func (p *parser) note(what string) {
	if len(p.file.others) < 4 && !slices.Contains(p.file.others, what) {
		p.file.others = append(p.file.others, what)
	}
}
