package stapler

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"time"

	"github.com/caddyserver/certmagic"

	"github.com/ctstaple/ctstaple/internal/stapling"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

const (
	defaultInterval = 5 * time.Minute
	defaultWait     = 2 * time.Second
)

// A Config holds a Stapler's options. Only Logs is required.
type Config struct {
	// Logs each contribute one staple to a handshake. There may be up to [x509ext.MaxStaples].
	Logs []*proof.Log

	// Committees each cosign the staples of one of the Logs. To change a committee, list the old and
	// the new until every client has the new. While one has no quorum, its last staple is sent beside
	// the log's latest, so Logs and Committees together may be up to [x509ext.MaxStaples].
	Committees []*proof.Committee

	// Carrier is how staples travel. The default is [x509ext.X509].
	Carrier x509ext.Carrier

	// Compact leaves out the proof of presence.
	Compact bool

	// SCT also serves each log's RFC 6962 signed certificate timestamp.
	SCT bool

	// RefreshInterval is the time between fetches. It may be at most half of each log's validity.
	// The default is five minutes, or a quarter of the log's validity if that is less.
	RefreshInterval time.Duration

	// Wait is the longest that a handshake waits for a certificate's first staple and its
	// cosignatures. The default is two seconds; a negative value means that none ever waits.
	Wait time.Duration

	// Include, if set, picks the certificates to log and staple. Logging publishes their names.
	Include func(leaf *x509.Certificate) bool

	// Serving, if set, reports whether the server still has a certificate, however long ago a
	// client last asked for it. It is never called in a handshake. Without it, a certificate is
	// forgotten after a week with no handshake, or after an hour if it has expired or been renewed.
	Serving func(leaf *x509.Certificate) bool

	// Storage, if set, keeps staples across restarts and shares them in a cluster. What is read
	// from it is verified. [Stapler.Manage] makes certmagic's storage the default.
	Storage certmagic.Storage

	// ManagerFor returns the certmagic.Config that manages a name, or nil, so that a revoked
	// certificate can be replaced. It may wait, until ctx is done. [Stapler.Manage] covers programs
	// that have just one.
	//
	// Only a certificate that the Config's cache holds as managed is replaced. If its
	// OnDemand.DecisionFunc refuses the name, the certificate is taken out of the cache instead.
	ManagerFor func(ctx context.Context, name string) *certmagic.Config

	// OnEvent, if set, is told of each change. It is called from several goroutines, and must not
	// block or call Close.
	OnEvent func(Event)

	// HTTPClient reaches the logs and the cosigners. The default is like http.DefaultClient, and
	// honours HTTPS_PROXY. Only the default is recognised by a stapled server in front of the log:
	// with another, the first fetch through such a server can take as long as that server's Wait.
	HTTPClient *http.Client

	// LogRoots, if set, replaces the system's roots in the default HTTPClient, for a log or a
	// cosigner whose own HTTPS certificate is from a private CA.
	LogRoots *x509.CertPool

	// Logger is told of each fault once. The default is slog.Default().
	Logger *slog.Logger

	// Now is the clock by which staples and certificates age. The default is time.Now. A test that
	// moves it calls [Stapler.Refresh], because timers keep to real time.
	Now func() time.Time
}

func (cfg *Config) check() error {
	switch {
	case len(cfg.Logs) == 0:
		return errors.New("no log is configured: load one with proof.LoadLog")
	case len(cfg.Logs) > x509ext.MaxStaples:
		return fmt.Errorf("%d logs are configured, and a handshake carries at most %d staples", len(cfg.Logs), x509ext.MaxStaples)
	case cfg.Carrier != x509ext.X509 && cfg.Carrier != x509ext.TLS:
		return fmt.Errorf("unknown %v", cfg.Carrier)
	case cfg.RefreshInterval < 0:
		return fmt.Errorf("the refresh interval, %v, is negative", cfg.RefreshInterval)
	}
	for i, log := range cfg.Logs {
		switch {
		case log == nil:
			return fmt.Errorf("log %d is nil", i)
		case slices.ContainsFunc(cfg.Logs[:i], func(l *proof.Log) bool { return l.ID() == log.ID() }):
			return fmt.Errorf("log %s is listed twice", log.URL())
		case cfg.RefreshInterval > log.ValidFor()/2:
			return fmt.Errorf("the refresh interval, %v, is more than half of the %v for which the staples of %s are valid",
				cfg.RefreshInterval, log.ValidFor(), log.URL())
		}
	}
	return cfg.checkCommittees()
}

func (cfg *Config) checkCommittees() error {
	for i, committee := range cfg.Committees {
		if committee == nil || committee.Threshold() == 0 {
			return fmt.Errorf("committee %d was never loaded: use proof.LoadCommittee", i)
		}
		hint := committee.ID().Hint()
		if cfg.logIndex(committee) < 0 {
			return fmt.Errorf("committee %v is for log %v, which is not configured", hint, committee.LogID())
		}
		if slices.ContainsFunc(cfg.Committees[:i], func(c *proof.Committee) bool { return c.ID() == committee.ID() }) {
			return fmt.Errorf("committee %v is listed twice", hint)
		}
	}
	return stapling.CheckRoom(len(cfg.Logs), len(cfg.Committees))
}

// logIndex returns the place in Logs of a committee's log, or -1.
func (cfg *Config) logIndex(committee *proof.Committee) int {
	return slices.IndexFunc(cfg.Logs, func(l *proof.Log) bool { return l.ID() == committee.LogID() })
}

// urls returns those of the logs and the cosigners.
func (cfg *Config) urls() (all []string) {
	for _, log := range cfg.Logs {
		all = append(all, log.URL())
	}
	for _, committee := range cfg.Committees {
		for _, member := range committee.Members() {
			all = append(all, member.URL())
		}
	}
	return all
}

// withDefaults returns the copy of cfg that a Stapler's parts share. Nothing changes it afterwards.
func (cfg *Config) withDefaults() *Config {
	filled := *cfg
	filled.Logs = slices.Clone(cfg.Logs)
	filled.Committees = slices.Clone(cfg.Committees)
	filled.Wait = cmp.Or(cfg.Wait, defaultWait)
	filled.Logger = cmp.Or(cfg.Logger, slog.Default())
	if cfg.Now == nil {
		filled.Now = time.Now
	}
	return &filled
}

func (cfg *Config) emit(e Event) {
	if cfg.OnEvent != nil {
		cfg.OnEvent(e)
	}
}

// serving reports whether Config.Serving says that the server still has c.
func (cfg *Config) serving(c *cert) bool {
	return cfg.Serving != nil && c.unusable == nil && cfg.Serving(c.leaf())
}
