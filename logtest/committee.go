package logtest

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"

	"github.com/ctstaple/ctstaple/internal/audit/cosigner"
	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/cosigning"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// A CommitteeConfig describes a Committee. Threshold and Members are required.
type CommitteeConfig struct {
	Threshold, Members int

	// Veto lists names, with their subdomains, for which the members refuse every certificate that
	// is not from one of OwnIssuers.
	Veto       []string
	OwnIssuers []*x509.Certificate

	// Middleware wraps the HTTP handler of each member, counted from 0, to delay or spoil requests.
	Middleware func(member int, next http.Handler) http.Handler
}

// A Committee is real cosigners of one Log, on loopback and on the log's clock. They stop when the test ends.
type Committee struct {
	log      *Log
	identity *proof.Committee
	file     string
	members  []*member
	client   *cosigning.Client
}

// StartCommittee starts a number of cosigners, of which threshold are a quorum.
func (l *Log) StartCommittee(threshold, members int) *Committee {
	l.tb.Helper()
	return l.StartCommitteeWith(CommitteeConfig{Threshold: threshold, Members: members})
}

// StartCommitteeWith is StartCommittee with options.
func (l *Log) StartCommitteeWith(cfg CommitteeConfig) *Committee {
	l.tb.Helper()
	c := &Committee{log: l, file: filepath.Join(l.tb.TempDir(), "committee.json")}
	var identities []*proof.Cosigner
	for i := range cfg.Members {
		m, identity := l.newMember(i, cfg)
		c.members = append(c.members, m)
		identities = append(identities, identity)
		c.Start(i)
	}

	var err error
	c.identity, err = proof.NewCommittee(l.identity.ID(), cfg.Threshold, identities)
	l.check(err)
	description, err := json.Marshal(c.identity)
	l.check(err)
	l.check(os.WriteFile(c.file, description, 0o600))
	c.client = cosigning.New(c.identity, cosigning.Config{})
	return c
}

// Identity returns what verifiers and staplers need to know of the committee.
func (c *Committee) Identity() *proof.Committee { return c.identity }

// File returns the path of the committee's committee.json.
func (c *Committee) File() string { return c.file }

// Stop stops a member, counted from 0. Its address then answers as a proxy with no server behind it.
func (c *Committee) Stop(member int) {
	c.log.tb.Helper()
	c.log.check(c.members[member].stop())
}

// Start starts a stopped member again, from what it stored.
func (c *Committee) Start(member int) {
	c.log.tb.Helper()
	c.log.check(c.members[member].start())
}

// Staple is [Log.Staple], with the cosignature of a quorum.
func (c *Committee) Staple(cert tls.Certificate, carrier x509ext.Carrier) tls.Certificate {
	c.log.tb.Helper()
	c.log.Submit(cert)
	proofs := c.log.prove(cert)
	_, identified := c.log.identify(cert)

	outcome := c.client.Ask(context.Background(), proofs.Head, []cosigning.Cert{{ID: identified.ID}}).Quorum().Certs[0]
	c.log.check(outcome.Err)
	return c.log.attach(cert, carrier, proofs, *outcome.Cosignature)
}

// Revoke sends a revocation by cert's own key to the members that are running, and not to the log.
// They pass it on if they can.
func (c *Committee) Revoke(cert tls.Certificate) {
	c.log.tb.Helper()
	_, request := c.log.withdrawal(cert)
	for i, receipt := range c.client.Revoke(context.Background(), cert.Certificate, request) {
		if c.members[i].isRunning() {
			c.log.check(receipt.Err)
		}
	}
}

// A member is one cosigner, and outlives its stops.
type member struct {
	cfg cosigner.Config

	mu      sync.RWMutex // is held for reading by each request
	running *cosigner.Cosigner
	stopRun func() error
}

func (l *Log) newMember(index int, cfg CommitteeConfig) (*member, *proof.Cosigner) {
	l.tb.Helper()
	m := &member{cfg: cosigner.Config{
		Dir:     cosigner.Dir(filepath.Join(l.tb.TempDir(), "cosigner")),
		Monitor: monitor.Config{Now: l.Now, OwnIssuers: cfg.OwnIssuers},
		Veto:    len(cfg.Veto) > 0,
	}}
	for _, name := range cfg.Veto {
		search, err := names.ParseSearch(name, true)
		l.check(err)
		m.cfg.Monitor.Watch = append(m.cfg.Monitor.Watch, search...)
	}

	var handler http.Handler = m
	if cfg.Middleware != nil {
		handler = cfg.Middleware(index, handler)
	}
	server := httptest.NewServer(handler)
	l.tb.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
		l.check(m.stop())
	})

	setup := cosigner.Setup{Log: l.identity, URL: server.URL, Name: fmt.Sprint("member-", index)}
	identity, err := m.cfg.Dir.Init(context.Background(), setup)
	l.check(err)
	return m, identity
}

func (m *member) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if m.running == nil {
		http.Error(w, "the cosigner is stopped", http.StatusBadGateway)
		return
	}
	m.running.Handler.ServeHTTP(w, r)
}

func (m *member) isRunning() bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.running != nil
}

func (m *member) start() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.running != nil {
		return nil
	}
	c, err := cosigner.Open(context.Background(), m.cfg)
	if err != nil {
		return err
	}

	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- c.Run(ctx) }()
	m.running = c
	m.stopRun = func() error {
		cancel()
		return <-done
	}
	return nil
}

func (m *member) stop() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	c := m.running
	if c == nil {
		return nil
	}
	m.running = nil
	runErr := m.stopRun()
	return errors.Join(runErr, c.Close())
}
