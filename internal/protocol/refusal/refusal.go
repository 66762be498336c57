// Package refusal defines the errors with which a log or a cosigner refuses a request: a code that
// programs can test, and a message for people. Servers and their clients share them.
package refusal

import (
	"errors"
	"fmt"
)

// A Code is a kind of refusal. Its text is part of the API.
type Code string

// The codes.
const (
	Malformed    Code = "malformed"
	TooLarge     Code = "too_large"
	NotFound     Code = "not_found"
	BadChain     Code = "bad_chain"
	UnknownRoot  Code = "unknown_root"
	BadSignature Code = "bad_signature"
	Expired      Code = "expired"
	Revoked      Code = "revoked"
	KeyBlocked   Code = "key_blocked"
	Current      Code = "current"
	BadCRL       Code = "bad_crl"
	NoCRL        Code = "no_crl"
	Busy         Code = "busy"
	Unavailable  Code = "unavailable"
)

// The codes that only a cosigner uses. Of a certificate it also says NotFound, Expired, Revoked,
// KeyBlocked or UnknownRoot.
const (
	Vetoed     Code = "vetoed"     // the certificate is for a watched name, and from no own key or issuer
	BadHead    Code = "bad_head"   // the head is another log's, stale, or from the future
	Misbehaved Code = "misbehaved" // the log has broken its rules, so nothing of it is signed any more
)

// An Error is a refusal, with a message that is fit to show to whoever asked.
type Error struct {
	Code    Code   `json:"code"`
	Message string `json:"message"`

	// Taken is how many CRLs of a push were applied all the same.
	Taken int `json:"taken,omitempty"`
}

func (e *Error) Error() string { return e.Message }

// Errorf returns a refusal.
func Errorf(code Code, format string, args ...any) error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

// IsPartial reports whether err refuses only some of the CRLs of a push.
func IsPartial(err error) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && e.Taken > 0
}

// CodeOf returns the code of the refusal that err wraps, or "".
func CodeOf(err error) Code {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Code
	}
	return ""
}
