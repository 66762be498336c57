package cli

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/logclient"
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
}

type checkedLog struct {
	Log    string `json:"log"`
	Status string `json:"status,omitempty"`
	Error  string `json:"error,omitempty"`
}

func newCheckResult(addr string, cs tls.ConnectionState, verdict verifier.Verdict, err error, now time.Time) checkResult {
	r := checkResult{
		Server: addr, Accepted: err == nil, CheckedAt: now.UTC(), ValidUntil: verdict.ValidUntil,
		TLSVersion: tls.VersionName(cs.Version), ID: verdict.ID, Certificate: certtext.Summarize(cs.PeerCertificates[0]),
	}
	r.Code, r.Reason = explainRefusal(err)
	for _, s := range verdict.Staples {
		c := checkedStaple{Carrier: s.Carrier, Bytes: s.Size, PresenceBytes: s.PresenceSize, ValidUntil: s.ValidUntil}
		if c.Code, c.Reason = explainRefusal(s.Err); s.Log != nil {
			c.Log = s.Log.URL()
		}
		if s.Head != nil {
			c.HeadSize, c.HeadTime = s.Head.Size(), s.Head.Time()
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
	for _, known := range []struct {
		err  error
		code string
	}{
		{verifier.ErrRevoked, "revoked"}, {verifier.ErrTooFewLogs, "too_few_logs"}, {verifier.ErrNoChain, "no_chain"},
		{verifier.ErrNoStaple, "no_staple"}, {verifier.ErrTooOld, "too_old"}, {verifier.ErrFromFuture, "from_future"},
		{verifier.ErrNoPresence, "no_presence"}, {verifier.ErrWrongProof, "wrong_proof"},
		{verifier.ErrBadSignature, "bad_signature"}, {verifier.ErrUnknownLog, "unknown_log"},
	} {
		if errors.Is(err, known.err) {
			return known.code, reason
		}
	}
	return "malformed", reason
}

// addStatus records what a log says of the certificate now. A revocation overrules the staples.
func (r *checkResult) addStatus(ctx context.Context, c *logclient.Client, chain []*x509.Certificate) {
	var proofs *logclient.Proofs
	cert, err := c.Identify(ctx, chain)
	if err == nil {
		r.ID = cert.ID
		proofs, err = c.Status(ctx, cert)
	}
	if err != nil {
		r.Logs = append(r.Logs, checkedLog{Log: c.Log().URL(), Error: err.Error()})
		return
	}
	r.Logs = append(r.Logs, checkedLog{Log: c.Log().URL(), Status: proofs.Status.String()})
	if proofs.Status != proof.Revoked {
		return
	}
	r.Code, r.Reason = "revoked", fmt.Sprintf("the certificate is revoked at log %s (the server needs a new one)", c.Log().URL())
	if r.Accepted {
		r.Reason += "; clients that do not poll for revocations accept it until " + stamp(r.ValidUntil)
	}
	r.Accepted, r.ValidUntil = false, time.Time{}
}

func (r checkResult) text() string {
	s := r.Server + " is refused\n" + field("reason", certtext.Printable(r.Reason))
	if r.Accepted {
		s = r.Server + " is accepted\n" + field("until", relativeStamp(r.ValidUntil, r.CheckedAt))
	}
	if r.TLSVersion != "" {
		s += field("protocol", r.TLSVersion)
	}
	if s += "certificate\n"; r.ID != (proof.CertID{}) {
		s += field("id", r.ID.String())
	}
	s += summaryFields(r.Certificate)
	for _, staple := range r.Staples {
		s += staple.text(r.CheckedAt)
	}
	for _, log := range r.Logs {
		if s += "log " + log.Log + "\n"; log.Error != "" {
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
	s += field("size", fmt.Sprintf("%d bytes, of which %d are the proof of presence", c.Bytes, c.PresenceBytes))
	if !c.HeadTime.IsZero() {
		s += field("head", fmt.Sprintf("size %d, signed at %s", c.HeadSize, relativeStamp(c.HeadTime, now))) +
			field("fresh until", relativeStamp(c.ValidUntil, now))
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
