// Package crlfetch downloads CRLs. Their URLs come from submitted certificates, so anyone may have chosen them. A fetch is
// therefore limited in time and size, and by default reaches only public addresses, never the log's own network.
package crlfetch

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"syscall"
	"time"
)

// The limits that apply unless a [Config] says otherwise.
const (
	DefaultTimeout = 5 * time.Minute
	DefaultMaxSize = 192 << 20 // the PEM form of 128 MiB, with room to spare
)

const (
	maxRedirects  = 5
	maxHeaderSize = 64 << 10
	stepTimeout   = 20 * time.Second // for each of connecting, the TLS handshake and the response's header
)

// Refusals, which errors of [Fetcher.Get] and of reading a body may wrap.
var (
	ErrURL       = errors.New("not a plain http or https URL")
	ErrPrivate   = errors.New("address is not public")
	ErrRedirects = errors.New("too many redirects")
	ErrTooLarge  = errors.New("response too large")
	ErrUntrusted = errors.New("the server's certificate is not valid under the log's roots or the system's")
	ErrStatus    = errors.New("unexpected HTTP status")
)

// Config configures a [Fetcher]. Its zero value is safe.
type Config struct {
	// AllowPrivate permits every address, loopback included.
	AllowPrivate bool
	// Roots returns the CAs that may certify an HTTPS server, besides the system's. It may be nil.
	Roots func() []*x509.Certificate
	// Now is the clock by which a server's certificate is judged. It may be nil.
	Now func() time.Time
	// Timeout bounds a whole fetch, up to the last byte of the body.
	Timeout time.Duration
	// MaxSize bounds the body after any decompression, in bytes.
	MaxSize int64
}

// A Fetcher is safe for concurrent use. It keeps no connection open between fetches.
type Fetcher struct {
	client  *http.Client
	maxSize int64
}

// New returns a Fetcher. It never uses a proxy, which would dial addresses that the guard does not see.
func New(cfg Config) *Fetcher {
	return newFetcher(cfg, func(to netip.AddrPort) bool { return cfg.AllowPrivate || isPublic(to.Addr()) })
}

func newFetcher(cfg Config, allowed func(netip.AddrPort) bool) *Fetcher {
	dialer := &net.Dialer{
		Timeout: stepTimeout,
		// Control sees the resolved address just before each connect, so a DNS server cannot give a public address for
		// the check and a private one for the connection.
		Control: func(_, address string, _ syscall.RawConn) error {
			if to, err := netip.ParseAddrPort(address); err != nil || !allowed(to) {
				return ErrPrivate
			}
			return nil
		},
	}
	if cfg.Timeout <= 0 {
		cfg.Timeout = DefaultTimeout
	}
	if cfg.MaxSize <= 0 {
		cfg.MaxSize = DefaultMaxSize
	}
	return &Fetcher{maxSize: cfg.MaxSize, client: &http.Client{
		Timeout:       cfg.Timeout,
		CheckRedirect: checkRedirect,
		Transport: &http.Transport{
			DialContext:            dialer.DialContext,
			DialTLSContext:         tlsDialer{dialer: dialer, roots: cfg.Roots, now: cfg.Now}.dial,
			ResponseHeaderTimeout:  stepTimeout,
			MaxResponseHeaderBytes: maxHeaderSize,
			DisableKeepAlives:      true,
		},
	}}
}

func checkRedirect(req *http.Request, via []*http.Request) error {
	if len(via) > maxRedirects {
		return fmt.Errorf("%w: the limit is %d", ErrRedirects, maxRedirects)
	}
	return checkURL(req.URL)
}

// CheckURL returns [ErrURL] for what a Fetcher would never fetch.
func CheckURL(rawURL string) error {
	u, err := url.Parse(rawURL)
	if err != nil {
		return ErrURL
	}
	return checkURL(u)
}

func checkURL(u *url.URL) error {
	if u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil {
		return fmt.Errorf("%w: %q", ErrURL, u.Redacted())
	}
	return nil
}

// Validators identify the version of a resource that the caller already has. The zero value stands for none.
type Validators struct {
	ETag         string
	LastModified string
}

// A Response is a new version of a resource, or word that there is none.
type Response struct {
	// NotModified means that the caller's version is still the latest. Body is then empty.
	NotModified bool
	// Validators are for the next fetch. Keep them only once the body has proved good.
	Validators Validators
	// Body must be closed.
	Body io.ReadCloser
}

// Get fetches rawURL, unless it is unchanged since the version that have identifies.
func (f *Fetcher) Get(ctx context.Context, rawURL string, have Validators) (*Response, error) {
	req, err := newRequest(ctx, rawURL, have)
	if err != nil {
		return nil, err
	}
	resp, err := f.client.Do(req)
	if err != nil {
		return nil, err
	}
	if resp.StatusCode == http.StatusOK && resp.ContentLength <= f.maxSize {
		return &Response{Validators: validatorsOf(resp.Header), Body: &body{ReadCloser: resp.Body, limit: f.maxSize}}, nil
	}
	resp.Body.Close()
	switch {
	case resp.StatusCode == http.StatusNotModified && have != Validators{}:
		have.ETag = cmp.Or(resp.Header.Get("ETag"), have.ETag)
		return &Response{NotModified: true, Validators: have, Body: http.NoBody}, nil
	case resp.StatusCode == http.StatusOK:
		return nil, fmt.Errorf("fetching %q: %w", rawURL, tooLarge(f.maxSize))
	default:
		// The server's own reason phrase is left out: errors may be shown to whoever chose the URL.
		return nil, fmt.Errorf("fetching %q: %w %d", rawURL, ErrStatus, resp.StatusCode)
	}
}

func newRequest(ctx context.Context, rawURL string, have Validators) (*http.Request, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, rawURL, nil)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrURL, err)
	}
	req.Header.Set("User-Agent", "ctstaple")
	if have.ETag != "" {
		req.Header.Set("If-None-Match", have.ETag)
	}
	if have.LastModified != "" {
		req.Header.Set("If-Modified-Since", have.LastModified)
	}
	return req, checkURL(req.URL)
}

// validatorsOf drops a Last-Modified that is not before the response's Date: the resource could change again within
// that second, and the server would call it unmodified from then on (RFC 9110, 8.8.2.2).
func validatorsOf(h http.Header) Validators {
	v := Validators{ETag: h.Get("ETag")}
	modified, err := http.ParseTime(h.Get("Last-Modified"))
	if err != nil {
		return v
	}
	if date, err := http.ParseTime(h.Get("Date")); err == nil && modified.Before(date) {
		v.LastModified = h.Get("Last-Modified")
	}
	return v
}

func tooLarge(limit int64) error { return fmt.Errorf("%w: the limit is %d bytes", ErrTooLarge, limit) }

// A body fails once it exceeds its limit. io.LimitReader would report a normal end instead, and so cut a CRL short.
type body struct {
	io.ReadCloser
	read, limit int64
}

func (b *body) Read(p []byte) (int, error) {
	if b.read > b.limit {
		return 0, tooLarge(b.limit)
	}
	n, err := b.ReadCloser.Read(p)
	b.read += int64(n)
	if b.read > b.limit {
		return n - int(b.read-b.limit), tooLarge(b.limit)
	}
	return n, err
}
