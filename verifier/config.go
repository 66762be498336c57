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

const (
	defaultCacheBytes   = 8 << 20
	defaultFetchTimeout = 2 * time.Second
)

// A Config is a Verifier's policy. Only Logs is required.
type Config struct {
	// Logs are the logs whose staples count.
	Logs []*proof.Log

	// Committees, if set, make their logs' staples count only if a quorum of cosigners vouches too. Any
	// one of a log's committees is enough. A log in Logs that has none still counts on its own word.
	// A log's feed can end a connection under a committee but not prolong it, so with Disconnect set
	// Fetch as well.
	Committees []*proof.Committee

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

	// Fetch asks the logs about a peer whose chain is valid but who brings no good staple, and checks
	// their proofs as it would staples. The first handshake with a certificate waits for them; after
	// that they are renewed in the background. The logs, and the members of Committees, learn whom
	// this program talks to.
	Fetch bool

	// Submit, with Fetch, logs a certificate that too few logs know. That publishes its names.
	Submit bool

	// FetchTimeout is how long a log and then its cosigners have, together, to answer for Fetch, and
	// again for Submit. The default is two seconds.
	FetchTimeout time.Duration

	// Disconnect closes the connections of ServerTLSConfig and Transport when [Verifier.Watch] would
	// end them. Set FollowRevocations too: with neither that, PollRevocations nor Fetch, every
	// connection is closed when the staple of its handshake ages out.
	Disconnect bool

	// ReportOnly lets through what would be refused. It needs Report.
	ReportOnly bool

	// Report is told of each refusal, and of each failure of the background work below. It is
	// called concurrently and during handshakes, so it must be quick. It must not call Close.
	Report func(Failure)

	// FollowRevocations keeps a request waiting at each log, to hear of each revocation as it
	// happens. A certificate that any log revokes is refused at once, however fresh its staple.
	FollowRevocations bool

	// PollRevocations, if positive, asks each log for its revocations at this interval instead.
	// FollowRevocations takes precedence.
	PollRevocations time.Duration

	// Audit, if set, is given newly accepted staples, one at a time and off the handshake path.
	// An error goes to Report. It must return once ctx is done, and must not call Close.
	Audit func(ctx context.Context, seen Observation) error

	// MonitorURL, if set, is the base URL of a monitor to send newly accepted staples to, with
	// their certificates. The monitor learns whom this program talks to.
	MonitorURL string

	// HTTPClient makes the requests to the logs, their cosigners and MonitorURL. The default is
	// http.DefaultClient. It must not itself depend on this Verifier.
	HTTPClient *http.Client

	// CacheBytes bounds the memory that holds verified staples, and as much again for fetched proofs.
	// The default is 8 MiB.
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
	case cfg.FetchTimeout < 0:
		return fmt.Errorf("FetchTimeout must not be negative, but is %v", cfg.FetchTimeout)
	case cfg.Submit && !cfg.Fetch:
		return errors.New("a certificate is submitted only when its proof is fetched: set Fetch as well as Submit")
	case cfg.CacheBytes < 0:
		return fmt.Errorf("CacheBytes must not be negative, but is %d", cfg.CacheBytes)
	case cfg.ReportOnly && cfg.Report == nil:
		return errors.New("ReportOnly without Report would neither enforce nor report: set Report")
	}
	return validateCommittees(cfg)
}

func (cfg *Config) setDefaults() {
	cfg.MinLogs = max(cfg.MinLogs, 1)
	cfg.ClockTolerance = max(cmp.Or(cfg.ClockTolerance, proof.ClockTolerance), 0)
	cfg.CacheBytes = cmp.Or(cfg.CacheBytes, defaultCacheBytes)
	cfg.FetchTimeout = cmp.Or(cfg.FetchTimeout, defaultFetchTimeout)
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	if cfg.Report == nil {
		cfg.Report = func(Failure) {}
	}
}
