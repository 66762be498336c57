package logclient

import (
	"errors"
	"net/http"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// An Error is a refusal: the log's answer, or the one that it would give for a chain that the
// Client therefore did not send. A refusal is not signed, and proves nothing.
type Error struct {
	// StatusCode is the HTTP status, or zero if nothing was sent.
	StatusCode int

	// Code is one of the codes in docs/api.md, such as "unknown_root", "expired", "revoked" or
	// "key_blocked". It is empty if the answer came from something other than a log.
	Code string

	Message    string
	RetryAfter time.Duration // zero if the answer named none
}

func (e *Error) Error() string { return e.Message }

// Temporary reports whether the same request may succeed later.
func (e *Error) Temporary() bool {
	return e.Code == "" || e.Code == string(refusal.NotFound) ||
		e.StatusCode == http.StatusTooManyRequests || e.StatusCode >= http.StatusInternalServerError
}

// refusedLocally reports whether err is a refusal that the Client made without asking the log.
func refusedLocally(err error) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && e.StatusCode == 0
}

// public turns refusals into the exported type.
func public(err error) error {
	if e, ok := errors.AsType[*api.Error](err); ok {
		return &Error{StatusCode: e.Status, Code: string(e.Refusal.Code), Message: err.Error(), RetryAfter: e.RetryAfter}
	}
	if code := refusal.CodeOf(err); code != "" {
		return &Error{Code: string(code), Message: err.Error()}
	}
	return err
}
