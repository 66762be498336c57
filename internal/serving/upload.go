package serving

import (
	"bufio"
	"cmp"
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crlfetch"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

const (
	maxUpload     = crlfetch.DefaultMaxSize
	minUploadRate = 128 << 10 // bytes a second, after the first readTimeout
	smallUpload   = 1 << 20   // up to here an upload is in memory, and beyond it on disk
	largeUploads  = 4         // at once
)

// An upload is a body that may be long, and so must keep up a rate rather than meet one deadline.
// It takes one of the few places for large uploads only once it has sent enough to be one.
type upload struct {
	*Request
	large *Quota
	start time.Time
}

func uploadTooLarge() error {
	return refusal.Errorf(refusal.TooLarge, "the request is longer than the limit of %d MiB", maxUpload>>20)
}

func (u *upload) Read(p []byte) (int, error) {
	earned := min(readTimeout+time.Duration(u.read/minUploadRate)*time.Second, api.PushTimeout)
	_ = u.control.SetReadDeadline(u.start.Add(earned)) // not every ResponseWriter can
	n, err := u.receive(p)
	switch {
	case u.read > maxUpload:
		return 0, uploadTooLarge()
	case errors.Is(err, io.EOF):
		_ = u.control.SetReadDeadline(time.Time{})
		if u.place == u.lane.Reading {
			err = cmp.Or(u.move(u.lane.Admitted), err)
		}
	case err != nil && refusal.CodeOf(err) == "":
		err = refusal.Errorf(refusal.Malformed, "the request's body did not arrive whole and in time")
	}
	return n, err
}

func (u *upload) receive(p []byte) (int, error) {
	if u.read <= smallUpload {
		return u.Request.Read(p)
	}
	if u.place != u.large {
		if err := u.move(u.large); err != nil {
			return 0, err
		}
		u.releaseMemory()
	}
	n, err := u.Body.Read(p)
	u.read += int64(n)
	return n, err
}

// Uploads reads the CRLs that clients push.
type Uploads struct{ large *Quota }

// NewUploads returns the Uploads of one server.
func NewUploads() Uploads { return Uploads{large: NewQuota(largeUploads)} }

// Open returns the lists in a request, as a stream, and the chain of their issuer if that is there too.
func (u Uploads) Open(r *Request) (lists io.Reader, issuers [][]byte, _ error) {
	if r.ContentLength > maxUpload {
		return nil, nil, uploadTooLarge()
	}
	_ = r.control.SetWriteDeadline(time.Now().Add(api.PushTimeout)) // not every ResponseWriter can
	if err := r.move(r.lane.Reading); err != nil {
		return nil, nil, err
	}
	body := bufio.NewReader(&upload{Request: r, large: u.large, start: time.Now()})
	kind, params, _ := mime.ParseMediaType(r.Header.Get("Content-Type")) // anything but a form is the list itself
	if kind != "multipart/form-data" {
		return body, nil, nil
	}
	form := multipart.NewReader(body, params["boundary"])
	for {
		part, err := form.NextPart()
		switch {
		case err != nil:
			return nil, nil, badForm(err)
		case part.FormName() == api.PartCRL:
			return lastPart{part: part, form: form, body: body}, issuers, nil
		case part.FormName() != api.PartIssuer:
			return nil, nil, badForm(nil)
		case len(issuers) == chain.MaxLength:
			return nil, nil, refusal.Errorf(refusal.TooLarge, "the issuer's chain has more than %d certificates", chain.MaxLength)
		}
		der, err := io.ReadAll(io.LimitReader(part, chain.MaxCertificate+1))
		if err != nil {
			return nil, nil, badForm(err)
		}
		issuers = append(issuers, der)
	}
}

// lastPart ends only when the request does, so that no second list is passed over in silence and
// no read deadline is left running.
type lastPart struct {
	part *multipart.Part
	form *multipart.Reader
	body io.Reader
}

func (l lastPart) Read(p []byte) (int, error) {
	n, err := l.part.Read(p)
	if err == nil || n > 0 {
		return n, nil
	}
	if !errors.Is(err, io.EOF) {
		return 0, badForm(err)
	}
	if _, err := l.form.NextPart(); err != io.EOF { // a wrapped EOF is a form cut short
		return 0, badForm(err)
	}
	if _, err := io.Copy(io.Discard, l.body); err != nil {
		return 0, err
	}
	return 0, io.EOF
}

func badForm(cause error) error {
	if e, ok := errors.AsType[*refusal.Error](cause); ok {
		return e
	}
	return refusal.Errorf(refusal.Malformed, "the form must hold any %q parts, then one %q part, and nothing else", api.PartIssuer, api.PartCRL)
}
