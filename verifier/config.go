package verifier

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

const defaultCacheBytes = 8 << 20

// A Config is a Verifier's policy. Only Logs is required.
type Config struct {
	// Logs are the logs whose staples count.
	Logs []*proof.Log

	// MinLogs is how many different logs must vouch for a certificate. The default is one.
	MinLogs int

	// MaxAge is how old a proof may be. The default, and the upper limit, is the validity that
	// each log declares. Keep it well above the interval at which servers refresh their staples.
	MaxAge time.Duration

	// ClockTolerance is how far in the future a proof may be dated. It never adds to MaxAge.
	// The default is [proof.ClockTolerance]; a negative value means none.
	ClockTolerance time.Duration

	// RequirePresence refuses compact staples. A proof of presence that is stapled is always checked.
	RequirePresence bool

	// Hosts, if not empty, limits enforcement to these IP addresses and these domains with all
	// their subdomains. A hook that cannot tell which host it is talking to enforces regardless.
	Hosts []string

	// Chains is for programs that validate chains themselves, as go-spiffe does, or pgx with
	// sslmode=verify-ca. It is called only if crypto/tls built no chain, with the certificates that
	// the peer sent, leaf first. It must validate them, and return chains from that leaf to a root
	// as x509.Certificate.Verify does. It is called concurrently, and on resumed sessions too.
	Chains func(sent []*x509.Certificate) ([][]*x509.Certificate, error)

	// ReportOnly lets through what would be refused. It needs Report.
	ReportOnly bool

	// Report is told of each refusal, and of each failure of the background work below. It is
	// called concurrently and during handshakes, so it must be quick. It must not call Close.
	Report func(Failure)

	// PollRevocations, if positive, is how often to fetch each log's list of recent revocations.
	// A certificate on any of them is refused at once, however fresh its staple.
	PollRevocations time.Duration

	// Audit, if set, is given newly accepted staples, one at a time and off the handshake path.
	// An error goes to Report. It must return once ctx is done, and must not call Close.
	Audit func(ctx context.Context, seen Observation) error

	// MonitorURL, if set, is the base URL of a monitor to send newly accepted staples to, with
	// their certificates. The monitor learns whom this program talks to.
	MonitorURL string

	// HTTPClient makes the requests for PollRevocations and MonitorURL. The default is
	// http.DefaultClient.
	HTTPClient *http.Client

	// CacheBytes bounds the memory that holds verified staples. The default is 8 MiB.
	CacheBytes int

	// Now is the clock. The default is time.Now.
	Now func() time.Time
}

func (cfg *Config) validate() error {
	most := min(len(cfg.Logs), x509ext.MaxStaples)
	switch {
	case len(cfg.Logs) == 0:
		return errors.New("no log to trust: set Logs, for example from proof.LoadLog")
	case slices.ContainsFunc(cfg.Logs, func(l *proof.Log) bool { return l == nil || l.PublicKey() == nil }):
		return errors.New("one of Logs is empty: get each from proof.LoadLog or proof.ParseLog")
	case cfg.MinLogs < 0 || cfg.MinLogs > most:
		return fmt.Errorf("MinLogs is %d, but with these logs it must be from 1 to %d", cfg.MinLogs, most)
	case cfg.MaxAge < 0:
		return fmt.Errorf("MaxAge must not be negative, but is %v", cfg.MaxAge)
	case cfg.PollRevocations < 0:
		return fmt.Errorf("PollRevocations must not be negative, but is %v", cfg.PollRevocations)
	case cfg.CacheBytes < 0:
		return fmt.Errorf("CacheBytes must not be negative, but is %d", cfg.CacheBytes)
	case cfg.ReportOnly && cfg.Report == nil:
		return errors.New("ReportOnly without Report would neither enforce nor report: set Report")
	}
	return nil
}

func (cfg *Config) setDefaults() {
	cfg.MinLogs = max(cfg.MinLogs, 1)
	cfg.ClockTolerance = max(cmp.Or(cfg.ClockTolerance, proof.ClockTolerance), 0)
	cfg.CacheBytes = cmp.Or(cfg.CacheBytes, defaultCacheBytes)
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	if cfg.Report == nil {
		cfg.Report = func(Failure) {}
	}
}
