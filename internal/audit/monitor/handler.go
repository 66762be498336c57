package monitor

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/asn1"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"
	cbasn1 "golang.org/x/crypto/cryptobyte/asn1"
	"golang.org/x/net/netutil"

	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/tbs"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

const (
	maxConnections = 256
	maxHearing     = 4 // messages whose signatures and witnesses are being checked at once
	requestTimeout = 10 * time.Second
)

var errFull = errors.New("the monitor has too much gossip waiting")

// A Message is the gossip that a monitor takes: what verifiers send, and what other clients of a
// log may hold. Each list has at most api.MaxGossip items.
type Message struct {
	api.Gossip
	Absences []SeenAbsence `json:"absences,omitempty"`
	SCTs     []SeenSCT     `json:"scts,omitempty"`
}

// SeenAbsence is a proof of absence with the certificate that it was given for, in DER.
type SeenAbsence struct {
	api.Absence
	Certificate []byte `json:"certificate"`
	Issuer      []byte `json:"issuer"`
}

// SeenSCT is an SCT as TLS carries it, with its certificate or precertificate, in DER.
type SeenSCT struct {
	SCT         []byte `json:"sct"`
	Certificate []byte `json:"certificate"`
	Issuer      []byte `json:"issuer"`
}

// Serve takes gossip on l until ctx ends.
func Serve(ctx context.Context, l net.Listener, monitors ...*Monitor) error {
	srv := &http.Server{Handler: Handler(monitors...), ReadTimeout: requestTimeout, WriteTimeout: 2 * requestTimeout, MaxHeaderBytes: 16 << 10}
	defer srv.Close()
	defer context.AfterFunc(ctx, func() { srv.Close() })()
	if err := srv.Serve(netutil.LimitListener(l, maxConnections)); ctx.Err() == nil {
		return err
	}
	return nil
}

// Handler returns the gossip endpoint of monitors. It keeps only what a log has really said, for
// the next poll to judge, and passes over what is about other logs.
func Handler(monitors ...*Monitor) http.Handler {
	hearing := make(chan struct{}, maxHearing)
	mux := http.NewServeMux()
	mux.HandleFunc("POST "+api.PathGossip, func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, api.MaxRequest))
		if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
			refuse(w, http.StatusRequestEntityTooLarge, refusal.TooLarge, fmt.Errorf("a message has at most %d bytes", api.MaxRequest))
			return
		} else if err == nil {
			select {
			case hearing <- struct{}{}:
				defer func() { <-hearing }()
				err = hearAll(monitors, body)
			default:
				err = errFull
			}
		}
		switch {
		case errors.Is(err, errFull):
			w.Header().Set("Retry-After", "10")
			refuse(w, http.StatusTooManyRequests, refusal.Busy, errFull)
		case err != nil:
			refuse(w, http.StatusBadRequest, refusal.Malformed, err)
		default:
			answer(w, http.StatusOK, latestHeads(monitors))
		}
	})
	return mux
}

func answer[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // the sender has gone
}

func refuse(w http.ResponseWriter, status int, code refusal.Code, err error) {
	answer(w, status, refusal.Error{Code: code, Message: err.Error()})
}

func latestHeads(monitors []*Monitor) (out api.Gossip) {
	for _, m := range monitors {
		if head := m.published.Load(); head != nil && len(out.Heads) < api.MaxGossip {
			out.Heads = append(out.Heads, head.Signed().Bytes())
		}
	}
	return out
}

func hearAll(monitors []*Monitor, body []byte) (err error) {
	var in Message
	if err := json.Unmarshal(body, &in); err != nil {
		return fmt.Errorf("not a gossip message: %w", err)
	}
	if max(len(in.Heads), len(in.Staples), len(in.Absences), len(in.SCTs)) > api.MaxGossip {
		return fmt.Errorf("a message has at most %d items of each kind", api.MaxGossip)
	}
	for _, m := range monitors {
		err = errors.Join(err, m.hear(&in))
	}
	return err
}

// hear puts what m's log has said into the inbox. A bad item spoils no other.
func (m *Monitor) hear(in *Message) (err error) {
	note := func(cause error) {
		if !errors.Is(cause, proof.ErrUnknownLog) {
			err = errors.Join(err, cause)
		}
	}
	for _, head := range in.Heads {
		_, cause := evidence.VerifyHead(m.cfg.Log, head)
		if cause == nil {
			cause = m.keep(evidence.File{Other: head})
		}
		note(cause)
	}
	for _, seen := range in.Staples {
		note(m.hearStaple(seen))
	}
	for _, seen := range in.Absences {
		certs, cause := chain.Parse([][]byte{seen.Certificate, seen.Issuer})
		if cause == nil {
			cause = m.hearWitness(evidence.File{Kind: evidence.ForgedAbsence, Other: seen.Head, Witness: seen.Absence.Absence}, certs)
		}
		note(cause)
	}
	for _, seen := range in.SCTs {
		certs, cause := chain.Parse([][]byte{seen.Certificate, seen.Issuer})
		if cause == nil {
			cause = m.hearSCT(seen.SCT, certs)
		}
		note(cause)
	}
	return err
}

func (m *Monitor) keep(f evidence.File) error {
	if !m.inbox.put(claim{f, m.cfg.Now()}) {
		return errFull
	}
	return nil
}

func (m *Monitor) hearStaple(seen api.SeenStaple) error {
	staple, err := x509ext.Parse(seen.Staple)
	if err != nil {
		return err
	}
	certs, err := chain.Parse([][]byte{seen.Certificate, seen.Issuer})
	if err != nil {
		return err
	}
	for _, sct := range embeddedSCTs(certs[0]) {
		if err := m.hearSCT(sct, certs); errors.Is(err, errFull) { // a bad one is the CA's doing
			return err
		}
	}
	return m.hearWitness(evidence.File{Kind: evidence.ForgedCurrency, Other: staple.Head.Bytes(), Witness: staple.Currency[:]}, certs)
}

// hearWitness takes a witness for the first of certs, which the second issued.
func (m *Monitor) hearWitness(f evidence.File, certs chain.Chain) error {
	head, err := evidence.VerifyHead(m.cfg.Log, f.Other)
	if err != nil {
		return err
	}
	issuerKeyHash := sha256.Sum256(certs[1].RawSubjectPublicKeyInfo)
	f.TBS, f.IssuerKeyHash = certs[0].RawTBSCertificate, issuerKeyHash[:]
	if _, err := f.CheckWitness(head); err != nil {
		return err
	}
	return m.keep(f)
}

// hearSCT takes an SCT for the first of certs, or for its precertificate.
func (m *Monitor) hearSCT(encoded []byte, certs chain.Chain) error {
	sct, err := entry.ParseSCT(encoded)
	if err != nil {
		return err
	}
	if proof.LogID(sct.LogID) != m.cfg.Log.ID() {
		return proof.ErrUnknownLog
	}
	promised, err := sct.Verify(m.cfg.Log, entry.Cert{DER: certs[0].Raw})
	if err != nil {
		precert := entry.Cert{Precert: true, IssuerKeyHash: sha256.Sum256(certs[1].RawSubjectPublicKeyInfo)}
		if precert.DER, err = tbs.Strip(certs[0].RawTBSCertificate); err == nil {
			promised, err = sct.Verify(m.cfg.Log, precert)
		}
	}
	if err != nil {
		return err
	}
	// The signature alone does not bound the time, and what cannot be a leaf cannot be judged.
	if _, err := entry.ParseLeaf(promised.Bytes()); err != nil {
		return err
	}
	return m.keep(evidence.File{Kind: evidence.BrokenSCT, Promised: promised.Bytes(), Signature: slices.Clone(sct.Signature)})
}

// embeddedSCTs returns the first api.MaxGossip SCTs in cert (RFC 6962, section 3.3).
func embeddedSCTs(cert *x509.Certificate) (scts [][]byte) {
	for _, e := range cert.Extensions {
		list := cryptobyte.String(e.Value)
		if !e.Id.Equal(asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 11129, 2, 4, 2}) ||
			!list.ReadASN1(&list, cbasn1.OCTET_STRING) || !list.ReadUint16LengthPrefixed(&list) {
			continue
		}
		for sct := cryptobyte.String(nil); len(scts) < api.MaxGossip && list.ReadUint16LengthPrefixed(&sct); {
			scts = append(scts, sct)
		}
	}
	return scts
}
