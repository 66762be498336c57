package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

func (a *app) revokeCommand() *cobra.Command {
	var keyFile string
	var compromised bool
	cmd := &cobra.Command{
		Use:   "revoke --key KEY CHAIN",
		Short: "Revoke a certificate, for good, at every log given",
		Long: `Revoke a certificate, for good, at every log given.

The key signs a request and is not sent. Name every log that your clients trust,
even one that has never seen the certificate, or a thief can take it there.`,
		Example: `  ctstaple revoke --log log.json --key privkey.pem fullchain.pem
  ctstaple revoke --log log.json --key privkey.pem --key-compromise fullchain.pem`,
		Args: oneArg("the file with the chain"),
		RunE: func(cmd *cobra.Command, args []string) error {
			reason := proof.Withdrawn
			if compromised {
				reason = proof.KeyCompromise
			}
			return a.revokeByKey(cmd.Context(), args[0], keyFile, reason)
		},
	}
	cmd.Flags().StringVar(&keyFile, "key", "", "`file` with the certificate's private key")
	cmd.Flags().BoolVar(&compromised, "key-compromise", false, "revoke every certificate with this key, and have the key refused from now on")
	require(cmd, "key")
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
