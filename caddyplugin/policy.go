package caddyplugin

import (
	"errors"
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/verifier"
)

// A Policy says which staples to demand of a peer.
type Policy struct {
	// Paths of the log.json files of the logs whose staples count.
	Logs []string `json:"logs,omitempty"`

	// Paths of committee.json files. A log's staples then count only if one of its committees cosigned them.
	Committees []string `json:"committees,omitempty"`

	// Path of a file of CAs to trust for the logs' and the cosigners' own HTTPS, besides the system's.
	LogRoots string `json:"log_roots,omitempty"`

	// How many different logs must vouch for a certificate. Default: 1.
	MinLogs int `json:"min_logs,omitempty"`

	// How old a proof may be. The default, and the limit, is each log's validity.
	MaxAge caddy.Duration `json:"max_age,omitempty"`

	// Refuse compact staples.
	RequirePresence bool `json:"require_presence,omitempty"`

	// If set, how often to fetch each log's recent revocations, which are then refused at once.
	PollRevocations caddy.Duration `json:"poll_revocations,omitempty"`

	// Keep a request waiting at each log, and so hear of each revocation as it happens.
	FollowRevocations bool `json:"follow_revocations,omitempty"`

	// Ask the logs about a peer that brings no good staple. They learn who it is.
	Fetch bool `json:"fetch,omitempty"`

	// With Fetch, log the peer's certificate first if it is unknown. That publishes it.
	Submit bool `json:"submit,omitempty"`

	// End an open connection when its peer is revoked, or can no longer be shown current.
	Disconnect bool `json:"disconnect,omitempty"`

	// Log what would be refused, and let it through.
	ReportOnly bool `json:"report_only,omitempty"`
}

// verifierConfig checks and converts what the user wrote.
func (p *Policy) verifierConfig() (verifier.Config, error) {
	logs, err := loadLogs(p.Logs)
	if err != nil {
		return verifier.Config{}, err
	}
	committees, err := loadCommittees(p.Committees)
	if err != nil {
		return verifier.Config{}, err
	}
	cfg := verifier.Config{
		Logs:              logs,
		Committees:        committees,
		MinLogs:           p.MinLogs,
		MaxAge:            time.Duration(p.MaxAge),
		RequirePresence:   p.RequirePresence,
		PollRevocations:   time.Duration(p.PollRevocations),
		FollowRevocations: p.FollowRevocations,
		Fetch:             p.Fetch,
		Submit:            p.Submit,
		Disconnect:        p.Disconnect,
		ReportOnly:        p.ReportOnly,
	}
	roots, err := loadLogRoots(p.LogRoots)
	if err != nil {
		return verifier.Config{}, err
	}
	if roots != nil {
		cfg.HTTPClient = &http.Client{Transport: api.TransportTrusting(poolOf(roots))}
	}
	return cfg, checkOffline(cfg)
}

// checkOffline has the verifier judge cfg, and keeps it from contacting the logs meanwhile.
func checkOffline(cfg verifier.Config) error {
	cfg.HTTPClient = &http.Client{Transport: offline{}}
	cfg.Report = func(verifier.Failure) {}
	v, err := verifier.New(cfg)
	if err != nil {
		return err
	}
	return v.Close()
}

// offline is an HTTP transport that sends nothing.
type offline struct{}

func (offline) RoundTrip(req *http.Request) (*http.Response, error) {
	return notSent(req, errors.New("the configuration is only being checked"))
}
