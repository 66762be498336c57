package cli

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
)

// monitorFlags are what a monitor and a cosigner have in common.
type monitorFlags struct {
	in  *input
	out *output

	config                     monitor.Config // for every log
	watch, ownKeys, ownIssuers []string
	commands, webhooks         []string
	onlySinks                  bool // nothing will be watched, so the other flags need not make sense
}

func (c *monitorFlags) add(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringArrayVar(&c.watch, "watch", nil, "a `name` or pattern to report certificates for, with its subdomains; repeatable")
	flags.StringArrayVar(&c.ownKeys, "own-key", nil, "a key whose certificates are expected: its SHA-256, or a certificate `file`; repeatable")
	flags.StringArrayVar(&c.ownIssuers, "own-issuer", nil, "a `file` of your own CAs, all of whose certificates are expected; repeatable")
	flags.DurationVar(&c.config.StallAfter, "stall-after", 0, "how long a log may be silent or away (default 15m, or half its validity if less)")
	flags.StringArrayVar(&c.commands, "command", nil, "a `program` to run for each alert, with JSON on standard input; repeatable")
	flags.StringArrayVar(&c.webhooks, "webhook", nil, "a `URL` to post each alert to, as JSON; repeatable")
	flags.StringArrayVar(&c.config.Peers, "peer", nil, "`URL` of a monitor to exchange heads with; repeatable")
	addCacheSize(cmd, &c.config.CacheBytes)
}

func (c *monitorFlags) logOwnIssuers() {
	for _, issuer := range c.config.OwnIssuers { // a server's chain may bring in more CAs than was meant
		c.config.Logger.Info("not reporting new certificates from", "issuer", certtext.Printable(issuer.Subject.String()))
	}
}

// configure checks the flags, and completes c.config from them.
func (c *monitorFlags) configure() (err error) {
	switch {
	case c.config.Interval < 0 || c.config.StallAfter < 0:
		return errors.New("--interval and --stall-after cannot be negative")
	case len(c.watch) == 0 && len(c.ownIssuers) > 0 && !c.onlySinks:
		return errors.New("--own-issuer only excepts certificates from --watch, and nothing is watched")
	}

	for _, typed := range c.watch {
		search, err := names.ParseSearch(typed, true)
		if err != nil {
			return fmt.Errorf("--watch: %w", err)
		}
		c.config.Watch = append(c.config.Watch, search...)
	}
	for _, typed := range c.ownKeys {
		key, err := c.ownKey(typed)
		if err != nil {
			return fmt.Errorf("--own-key takes 64 hexadecimal digits or a certificate file: %w", err)
		}
		c.config.OwnKeys = append(c.config.OwnKeys, key)
	}
	for _, path := range c.ownIssuers {
		issuers, err := c.readIssuers(path)
		if err != nil {
			return fmt.Errorf("--own-issuer: %w", err)
		}
		c.config.OwnIssuers = append(c.config.OwnIssuers, issuers...)
	}
	for i, peer := range c.config.Peers {
		if u, err := url.Parse(peer); err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
			return fmt.Errorf("--peer must be an http or https URL, not %q", peer)
		}
		c.config.Peers[i] = strings.TrimRight(peer, "/")
	}

	c.config.HTTP = c.in.logHTTP
	c.config.Logger = c.out.logger()
	c.config.Sinks, err = c.alertSinks()
	return err
}

// ownKey returns the SHA-256 of the key that one --own-key names.
func (c *monitorFlags) ownKey(typed string) (entry.Digest, error) {
	if digest, err := hex.DecodeString(strings.ReplaceAll(typed, ":", "")); err == nil && len(digest) == sha256.Size {
		return entry.Digest(digest), nil
	}
	certs, err := c.in.readChain(typed)
	if err != nil {
		return entry.Digest{}, err
	}
	return sha256.Sum256(certs[0].RawSubjectPublicKeyInfo), nil
}

// readIssuers returns the CAs in the file of one --own-issuer.
func (c *monitorFlags) readIssuers(path string) ([]*x509.Certificate, error) {
	certs, err := c.in.readRoots(path)
	if err != nil {
		return nil, err
	}
	issuers := slices.DeleteFunc(certs, func(cert *x509.Certificate) bool {
		isOldRoot := cert.Version < 3 && chain.SelfSigned(cert) // version 1 cannot say that it is a CA
		return !cert.IsCA && !isOldRoot
	})
	if len(issuers) == 0 {
		return nil, fmt.Errorf("%s has no CA certificate: give the issuer's, not one that it issued", path)
	}
	return issuers, nil
}

func (c *monitorFlags) alertSinks() ([]alert.Sink, error) {
	sinks := []alert.Sink{c.out.alertSink()}
	for _, program := range c.commands {
		sink, err := alert.NewCommand(program)
		if err != nil {
			return nil, err
		}
		sinks = append(sinks, sink)
	}
	for _, address := range c.webhooks {
		sink, err := alert.NewWebhook(address)
		if err != nil {
			return nil, err
		}
		sinks = append(sinks, sink)
	}
	return sinks, nil
}
