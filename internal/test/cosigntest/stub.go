package cosigntest

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/cosign"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
	"github.com/ctstaple/ctstaple/proof"
)

// A Conduct is how a Stub deals with requests.
type Conduct string

// The conducts.
const (
	Signing Conduct = "signing" // whatever it is asked
	Down    Conduct = "down"
	Hanging Conduct = "hanging"
	Lying   Conduct = "lying" // it signs with another key
	Vetoing Conduct = "vetoing"
)

// VetoReason is what a Stub says of each veto.
const VetoReason = "nobody ordered this certificate"

// A Stub answers as a cosigner on loopback, and judges nothing.
type Stub struct {
	log    *proof.Log
	secret *cosign.Secret

	mu        sync.Mutex // guards the rest
	conduct   Conduct
	authority []byte // what it shows for its vetoes, if anything
	requests  int
}

// Stubs is a committee whose members are stubs, named m1, m2 and so on.
type Stubs struct {
	Committee *proof.Committee
	File      string // its committee.json
	Members   []*Stub
}

// Serve starts a committee of stubs that sign.
func Serve(tb testing.TB, log *proof.Log, threshold, size int) *Stubs {
	tb.Helper()
	stubs := &Stubs{File: filepath.Join(tb.TempDir(), "committee.json")}
	var members []*proof.Cosigner
	for i := range size {
		stub := &Stub{log: log, secret: cosign.GenerateSecret(), conduct: Signing}
		server := httptest.NewServer(stub)
		tb.Cleanup(func() {
			server.CloseClientConnections()
			server.Close()
		})
		member, err := proof.NewCosigner(log.ID(), fmt.Sprint("m", i+1), server.URL, stub.secret.Public().Bytes(), stub.secret.ProvePossession())
		check(tb, err)
		members = append(members, member)
		stubs.Members = append(stubs.Members, stub)
	}

	var err error
	stubs.Committee, err = proof.NewCommittee(log.ID(), threshold, members)
	check(tb, err)
	data, err := json.Marshal(stubs.Committee)
	check(tb, err)
	check(tb, os.WriteFile(stubs.File, data, 0o600))
	return stubs
}

// Set gives the first members these conducts.
func (s *Stubs) Set(conducts ...Conduct) {
	for i, conduct := range conducts {
		s.Members[i].set(conduct, nil)
	}
}

// Show makes the stub refuse every certificate as revoked, and show request as its authority.
func (s *Stub) Show(tb testing.TB, request proof.RevocationRequest) {
	tb.Helper()
	authority, err := entry.Authority{Request: &request}.Bytes()
	check(tb, err)
	s.set(Vetoing, authority)
}

func (s *Stub) set(conduct Conduct, authority []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.conduct = conduct
	s.authority = authority
}

// Requests returns how many it has had.
func (s *Stub) Requests() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.requests
}

func (s *Stub) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	s.requests++
	conduct, authority := s.conduct, s.authority
	s.mu.Unlock()

	body, _ := io.ReadAll(r.Body) // one that is cut short does not parse
	digest := sha256.Sum256(authority)
	var request api.CosignRequest
	switch {
	case conduct == Hanging:
		<-r.Context().Done()
	case conduct == Down:
		http.Error(w, "down", http.StatusBadGateway)
	case r.URL.Path == api.PathBlob+hex.EncodeToString(digest[:]):
		_, _ = w.Write(authority)
	case r.URL.Path == api.PathCosign && json.Unmarshal(body, &request) == nil:
		var answer api.Cosignatures
		for _, id := range request.IDs {
			verdict := s.verdict(conduct, request.Head, id)
			if authority != nil {
				verdict.Refusal.Code = refusal.Revoked
				verdict.Authority = digest[:]
			}
			answer.Verdicts = append(answer.Verdicts, verdict)
		}
		_ = json.NewEncoder(w).Encode(answer) // the client may have gone
	default:
		http.NotFound(w, r)
	}
}

func (s *Stub) verdict(conduct Conduct, head []byte, id proof.CertID) api.Verdict {
	if conduct == Vetoing {
		return api.Verdict{Refusal: &refusal.Error{Code: refusal.Vetoed, Message: VetoReason}}
	}
	secret := s.secret
	if conduct == Lying {
		secret = cosign.GenerateSecret()
	}
	signature := secret.Sign(cosign.Hash(signed.CosignedCertificate(s.log.ID(), s.log.AccumulatorKey(), head, id))).Bytes()
	return api.Verdict{Signature: signature[:]}
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}
