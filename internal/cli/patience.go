package cli

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"syscall"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
)

// Overload passes, so it is waited out for most of the 30 seconds that a call may take. An outage
// may be a halted log, and gets only a few tries.
const (
	maxWaitIfBusy    = 25 * time.Second
	maxTriesIfAbsent = 4

	// pauseIfCut follows a request that a proxy lost. The next may reach another replica.
	pauseIfCut = 500 * time.Millisecond
)

// patience decides whether one request is tried again.
type patience struct {
	waited   time.Duration
	absences int // tries that found no log
}

// wait reports whether to try again, after it has waited as long as the answer asked.
func (p *patience) wait(ctx context.Context, status int, retryAfter time.Duration) bool {
	absent := status == http.StatusServiceUnavailable
	if status == http.StatusBadGateway || status == http.StatusGatewayTimeout {
		absent = true
		retryAfter = max(retryAfter, pauseIfCut)
	}
	p.waited += retryAfter
	if absent {
		p.absences++
	}
	passing := status == http.StatusTooManyRequests || absent && p.absences < maxTriesIfAbsent
	if !passing || retryAfter <= 0 || p.waited > maxWaitIfBusy {
		return false
	}
	select {
	case <-time.After(retryAfter):
		return true
	case <-ctx.Done():
		return false
	}
}

// waitIfCut is wait for a request that got no answer. Only a connection that was cut is tried again.
func (p *patience) waitIfCut(ctx context.Context, err error) bool {
	cut := errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
	return cut && p.wait(ctx, http.StatusBadGateway, 0)
}

// A patientTransport waits out Retry-After and the loss of a replica. Every request to a log is safe to repeat.
type patientTransport struct{ next http.RoundTripper }

func (t patientTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	var p patience
	canRepeat := req.Body == nil || req.GetBody != nil
	for {
		resp, err := t.next.RoundTrip(req)
		if _, untrusted := errors.AsType[x509.UnknownAuthorityError](err); untrusted {
			return nil, fmt.Errorf("%w; if the log is under a private CA, name that with --log-roots", err)
		}
		if !canRepeat {
			return resp, err
		}
		switch {
		case err == nil && p.wait(req.Context(), resp.StatusCode, api.RetryAfter(resp.Header)):
			resp.Body.Close()
		case !p.waitIfCut(req.Context(), err):
			return resp, err
		}

		req = req.Clone(req.Context())
		if req.GetBody != nil {
			req.Body, err = req.GetBody()
			if err != nil {
				return nil, err
			}
		}
	}
}
