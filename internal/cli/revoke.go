package cli

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

func (a *app) revokeCommand() *cobra.Command {
	var keyFile, crlFile string
	var compromised bool
	cmd := &cobra.Command{
		Use:   "revoke (--key KEY CHAIN | --crl FILE [CHAIN])",
		Short: "Revoke a certificate, for good, at every log given",
		Long: `Revoke a certificate, for good, at every log given.

The key signs a request and is not sent. Name every log that your clients trust,
even one that has never seen the certificate, or a thief can take it there.

With --crl, the logs revoke what a CA's revocation list names. Anyone may send one.
Add the CA's chain if a log has no certificate from that CA yet.`,
		Example: `  ctstaple revoke --log log.json --key privkey.pem fullchain.pem
  ctstaple revoke --log log.json --key privkey.pem --key-compromise fullchain.pem
  ctstaple revoke --log log.json --crl ca.crl`,
		Args: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("crl") && len(args) == 0 {
				return nil
			}
			return oneArg("the file with the chain")(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("crl") {
				return a.revokeByCRL(cmd.Context(), crlFile, args)
			}
			reason := proof.Withdrawn
			if compromised {
				reason = proof.KeyCompromise
			}
			return a.revokeByKey(cmd.Context(), args[0], keyFile, reason)
		},
	}
	cmd.Flags().StringVar(&keyFile, "key", "", "`file` with the certificate's private key")
	cmd.Flags().BoolVar(&compromised, "key-compromise", false, "revoke every certificate with this key, and have the key refused from now on")
	cmd.Flags().StringVar(&crlFile, "crl", "", "`file` with a CRL, in DER or PEM; - is standard input")
	cmd.MarkFlagsOneRequired("key", "crl")
	cmd.MarkFlagsMutuallyExclusive("key", "crl")
	cmd.MarkFlagsMutuallyExclusive("key-compromise", "crl")
	return cmd
}

func (a *app) revokeByKey(ctx context.Context, chainFile, keyFile string, reason proof.Reason) error {
	certs, key, err := a.readKeyPair(chainFile, keyFile)
	if err != nil {
		return err
	}
	return a.eachLog(func(c *logclient.Client) error {
		cert, err := c.Identify(ctx, certs)
		if err != nil {
			return noIfRefused(err)
		}
		request, err := proof.SignRevocation(key, cert.ID, reason)
		if err != nil {
			return err
		}
		proofs, err := c.Revoke(ctx, certs, request)
		if err != nil {
			return noIfRefused(err)
		}
		return a.print(newStatusResult(cert, proofs))
	})
}

type crlResult struct {
	Log     string `json:"log"`
	Revoked int    `json:"revoked"`
}

func (r crlResult) text() string {
	return r.Log + " took the CRL\n" + field("revoked", fmt.Sprint(r.Revoked, " of its current certificates (the log's word; status proves it)"))
}

func (a *app) revokeByCRL(ctx context.Context, crlFile string, chainFiles []string) error {
	var issuers []*x509.Certificate
	for _, path := range chainFiles {
		if path == "-" && crlFile == "-" {
			return errors.New("the CRL and the chain cannot both come from standard input")
		}
		var err error
		if issuers, err = a.readChain(path); err != nil {
			return err
		}
	}
	// Each log reads the list anew, which a pipe does not allow, and it may be too large for memory.
	der, err := os.CreateTemp("", "ctstaple-crl-")
	if err != nil {
		return err
	}
	defer os.Remove(der.Name())
	defer der.Close()
	size, err := a.copyCRL(der, crlFile)
	if err != nil {
		return err
	}
	return a.eachLog(func(c *logclient.Client) error {
		revoked, err := c.PushCRL(ctx, io.NewSectionReader(der, 0, size), issuers)
		if err != nil {
			return noIfRefused(err)
		}
		return a.print(crlResult{c.Log().URL(), revoked})
	})
}

func (a *app) copyCRL(der io.Writer, path string) (int64, error) {
	in, name := a.stdin, "standard input"
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return 0, err
		}
		defer file.Close()
		in, name = file, path
	}
	size, err := io.Copy(der, crl.DER(in))
	if err != nil {
		return 0, fmt.Errorf("%s: %w", name, err)
	}
	return size, nil
}
