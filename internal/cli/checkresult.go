package cli

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

type checkResult struct {
	Server      string           `json:"server"`
	Accepted    bool             `json:"accepted"`
	Code        string           `json:"code,omitempty"`
	Reason      string           `json:"reason,omitempty"`
	CheckedAt   time.Time        `json:"checked_at"`
	ValidUntil  time.Time        `json:"valid_until,omitzero"`
	TLSVersion  string           `json:"tls_version,omitempty"`
	ID          proof.CertID     `json:"id,omitzero"`
	Certificate certtext.Summary `json:"certificate"`
	Staples     []checkedStaple  `json:"staples,omitempty"`
	Logs        []checkedLog     `json:"logs,omitempty"`

	revokedAt     []string  // the logs that were asked, and proved it revoked
	acceptedUntil time.Time // by its staples alone; zero if they are refused
}

type checkedStaple struct {
	Carrier       x509ext.Carrier `json:"carrier"`
	Log           string          `json:"log,omitempty"`
	Bytes         int             `json:"bytes"`
	PresenceBytes int             `json:"presence_bytes"`
	HeadSize      uint64          `json:"head_size,omitempty"`
	HeadTime      time.Time       `json:"head_time,omitzero"`
	ValidUntil    time.Time       `json:"valid_until,omitzero"`
	Code          string          `json:"code,omitempty"`
	Reason        string          `json:"reason,omitempty"`
	Cosignature   *cosignedResult `json:"cosignature,omitempty"`
}

type checkedLog struct {
	Log    string `json:"log"`
	Status string `json:"status,omitempty"`
	Error  string `json:"error,omitempty"`
}

func newCheckResult(addr string, cs tls.ConnectionState, verdict verifier.Verdict, refusal error) checkResult {
	r := checkResult{
		Server: addr, Accepted: refusal == nil, CheckedAt: time.Now().UTC(), ValidUntil: verdict.ValidUntil,
		TLSVersion: tls.VersionName(cs.Version), ID: verdict.ID, Certificate: certtext.Summarize(cs.PeerCertificates[0]),
	}
	r.Code, r.Reason = explainRefusal(refusal)
	r.acceptedUntil = verdict.ValidUntil

	for _, s := range verdict.Staples {
		c := checkedStaple{Carrier: s.Carrier, Bytes: s.Size, PresenceBytes: s.PresenceSize, ValidUntil: s.ValidUntil}
		c.Code, c.Reason = explainRefusal(s.Err)
		if s.Log != nil {
			c.Log = s.Log.URL()
		}
		if s.Head != nil {
			c.HeadSize = s.Head.Size()
			c.HeadTime = s.Head.Time()
		}
		if s.Committee != nil {
			signers, _ := s.Committee.Signers(s.Cosignature) // it has been verified
			c.Cosignature = new(newCosignedResult(s.Committee, signers))
		}
		r.Staples = append(r.Staples, c)
	}
	return r
}

func invalidChainResult(addr string, err *tls.CertificateVerificationError) checkResult {
	r := checkResult{
		Server: addr, Code: "invalid_chain", Reason: "the chain is not valid, so staples do not count: " + err.Err.Error(),
		CheckedAt: time.Now().UTC(), Certificate: certtext.Summarize(err.UnverifiedCertificates[0]),
	}
	if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
		r.Reason += " (for a private CA, pass --roots)"
	}
	return r
}

// explainRefusal returns a code for scripts and a reason for people, or nothing if err is nil.
func explainRefusal(err error) (code, reason string) {
	if err == nil {
		return "", ""
	}
	reason = strings.TrimPrefix(err.Error(), "ctstaple: ")
	switch {
	case errors.Is(err, verifier.ErrRevoked):
		return "revoked", reason
	case errors.Is(err, verifier.ErrTooFewLogs):
		return "too_few_logs", reason
	case errors.Is(err, verifier.ErrNoChain):
		return "no_chain", reason
	case errors.Is(err, verifier.ErrNoStaple):
		return "no_staple", reason
	case errors.Is(err, verifier.ErrTooOld):
		return "too_old", reason
	case errors.Is(err, verifier.ErrFromFuture):
		return "from_future", reason
	case errors.Is(err, verifier.ErrNoPresence):
		return "no_presence", reason
	case errors.Is(err, verifier.ErrNotCosigned):
		return "not_cosigned", reason
	case errors.Is(err, verifier.ErrWrongProof):
		return "wrong_proof", reason
	case errors.Is(err, verifier.ErrBadSignature):
		return "bad_signature", reason
	case errors.Is(err, verifier.ErrUnknownLog):
		return "unknown_log", reason
	}
	return "malformed", reason
}

// addStatus records what a log says of the certificate now. A revocation overrules the staples.
func (r *checkResult) addStatus(logURL string, status proof.Status, err error) {
	if err != nil {
		r.Logs = append(r.Logs, checkedLog{Log: logURL, Error: err.Error()})
		return
	}
	r.Logs = append(r.Logs, checkedLog{Log: logURL, Status: status.String()})
	if status != proof.Revoked {
		return
	}

	r.revokedAt = append(r.revokedAt, "log "+logURL)
	r.Code = "revoked"
	r.Reason = fmt.Sprintf("the certificate is revoked at %s (the server needs a new one)", strings.Join(r.revokedAt, " and "))
	if !r.acceptedUntil.IsZero() {
		r.Reason += "; clients that do not poll for revocations accept it until " + stamp(r.acceptedUntil)
	}
	r.Accepted = false
	r.ValidUntil = time.Time{}
}

func (r checkResult) text() string {
	s := r.Server + " is refused\n" + field("reason", certtext.Printable(r.Reason))
	if r.Accepted {
		s = r.Server + " is accepted\n" + field("until", relativeStamp(r.ValidUntil, r.CheckedAt))
	}
	if r.TLSVersion != "" {
		s += field("protocol", r.TLSVersion)
	}

	s += "certificate\n"
	if r.ID != (proof.CertID{}) {
		s += field("id", r.ID.String())
	}
	s += summaryFields(r.Certificate)

	for _, staple := range r.Staples {
		s += staple.text(r.CheckedAt)
	}
	for _, log := range r.Logs {
		s += "log " + log.Log + "\n"
		if log.Error != "" {
			s += field("no answer", certtext.Printable(log.Error))
		} else {
			s += field("status", log.Status)
		}
	}
	return s
}

func (c checkedStaple) text(now time.Time) string {
	s := "staple\n" + field("carrier", c.Carrier.String())
	if c.Log != "" {
		s += field("log", c.Log)
	}
	s += stapleSizeField(c.Bytes, c.PresenceBytes)
	if !c.HeadTime.IsZero() {
		s += field("head", fmt.Sprintf("size %d, signed at %s", c.HeadSize, relativeStamp(c.HeadTime, now))) +
			field("fresh until", relativeStamp(c.ValidUntil, now))
	}
	if c.Cosignature != nil {
		s += field("cosigned by", c.Cosignature.who())
	}
	if c.Reason != "" {
		return s + field("verdict", "does not count: "+certtext.Printable(c.Reason))
	}
	return s + field("verdict", "good")
}

func relativeStamp(t, now time.Time) string {
	if t.After(now) {
		return fmt.Sprintf("%s, in %v", stamp(t), t.Sub(now).Round(time.Second))
	}
	return fmt.Sprintf("%s, %v ago", stamp(t), now.Sub(t).Round(time.Second))
}
