package cli

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/cosigning"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

type revokeCommand struct {
	in  *input
	out *output

	keyFile, crlFile string
	compromised      bool
}

func newRevokeCommand(in *input, out *output) *cobra.Command {
	c := &revokeCommand{in: in, out: out}
	cmd := &cobra.Command{
		Use:   "revoke (--key KEY CHAIN | --crl FILE [CHAIN])",
		Short: "Revoke a certificate, for good, at every log given",
		Long: `Revoke a certificate, for good, at every log given.

The key signs a request and is not sent. Name every log that your clients trust,
even one that has never seen the certificate, or a thief can take it there.

With --crl, the logs revoke what a CA's revocation list names. Anyone may send one.
Add the CA's chain if a log has no certificate from that CA, or from its present key, yet.

With --committee, every member is sent the revocation too, even if the log is down.
Exit status 0 then also means that the members which did not take it are no quorum.`,
		Example: `  ctstaple revoke --log log.json --key privkey.pem fullchain.pem
  ctstaple revoke --log log.json --key privkey.pem --key-compromise fullchain.pem
  ctstaple revoke --log log.json --crl ca.crl`,
		Args: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("crl") && len(args) == 0 {
				return nil
			}
			return oneArg("the file with the chain")(cmd, args)
		},
		RunE: c.run,
	}
	cmd.Flags().StringVar(&c.keyFile, "key", "", "`file` with the certificate's private key")
	cmd.Flags().BoolVar(&c.compromised, "key-compromise", false, "revoke every certificate with this key, and have the key refused from now on")
	cmd.Flags().StringVar(&c.crlFile, "crl", "", "`file` with one or more CRLs, in DER, PEM or PKCS#7; - is standard input")
	in.addCommitteeFlag(cmd, "tell each of its members too")
	cmd.MarkFlagsOneRequired("key", "crl")
	cmd.MarkFlagsMutuallyExclusive("key", "crl")
	cmd.MarkFlagsMutuallyExclusive("key-compromise", "crl")
	return cmd
}

func (c *revokeCommand) run(cmd *cobra.Command, args []string) error {
	if cmd.Flags().Changed("crl") {
		return c.byCRL(cmd.Context(), args)
	}
	return c.byKey(cmd.Context(), args[0])
}

func (c *revokeCommand) byKey(ctx context.Context, chainFile string) error {
	certs, key, err := c.in.readKeyPair(chainFile, c.keyFile)
	if err != nil {
		return err
	}
	reason := proof.Withdrawn
	if c.compromised {
		reason = proof.KeyCompromise
	}

	toLog := func(client *logclient.Client) (result, error) {
		cert, err := client.Identify(ctx, certs)
		if err != nil {
			return nil, noIfRefused(err)
		}
		request, err := proof.SignRevocation(key, cert.ID, reason)
		if err != nil {
			return nil, err
		}
		proofs, err := client.Revoke(ctx, certs, request)
		if err != nil {
			return nil, noIfRefused(err)
		}
		return newStatusResult(cert, proofs), nil
	}
	toCommittee := func(committee *cosigning.Client, log *logclient.Client) ([]cosigning.Receipt, error) {
		cert, err := log.Identify(ctx, certs)
		if err != nil {
			return nil, fmt.Errorf("no member was told, because the certificate's issuer is not known: add it to %s: %w", chainFile, err)
		}
		request, err := proof.SignRevocation(key, cert.ID, reason)
		if err != nil {
			return nil, err
		}
		return committee.Revoke(ctx, chain.Chain(certs).Raw(), request), nil
	}
	return c.everywhere(toLog, toCommittee)
}

// byCRL pushes the CRL to each log and cosigner. args is empty, or names the file with the CA's chain.
func (c *revokeCommand) byCRL(ctx context.Context, args []string) (err error) {
	var issuers []*x509.Certificate
	if len(args) > 0 {
		if args[0] == "-" && c.crlFile == "-" {
			return errors.New("the CRL and the chain cannot both come from standard input")
		}
		issuers, err = c.in.readChain(args[0])
		if err != nil {
			return err
		}
	}

	// The CRL goes to a temporary file: a pipe cannot be read once for each log, and the list may
	// be too large for memory.
	der, err := os.CreateTemp("", "ctstaple-crl-")
	if err != nil {
		return err
	}
	defer os.Remove(der.Name())
	defer der.Close()
	size, err := c.copyCRL(der)
	if err != nil {
		return err
	}

	lists := io.NewSectionReader(der, 0, size)
	toLog := func(client *logclient.Client) (result, error) {
		revoked, err := pushPatiently(ctx, client, lists, issuers)
		if err != nil {
			return nil, noIfRefused(err)
		}
		return crlResult{Log: client.Log().URL(), Revoked: revoked}, nil
	}
	toCommittee := func(committee *cosigning.Client, _ *logclient.Client) ([]cosigning.Receipt, error) {
		return committee.PushCRL(ctx, lists, chain.Chain(issuers).CAs().Raw()), nil
	}
	return c.everywhere(toLog, toCommittee)
}

// pushPatiently tries again as patientTransport does, which cannot repeat a stream.
func pushPatiently(ctx context.Context, client *logclient.Client, lists *io.SectionReader, issuers []*x509.Certificate) (revoked int, _ error) {
	var p patience
	for {
		n, err := client.PushCRL(ctx, io.NewSectionReader(lists, 0, lists.Size()), issuers)
		revoked += n
		var again bool
		if answer, answered := errors.AsType[*logclient.Error](err); answered {
			again = p.wait(ctx, answer.StatusCode, answer.RetryAfter)
		} else {
			again = p.waitIfCut(ctx, err)
		}
		if !again {
			return revoked, err
		}
	}
}

// copyCRL writes each CRL in DER, and returns their size.
func (c *revokeCommand) copyCRL(der io.Writer) (size int64, err error) {
	file, err := c.in.open(c.crlFile)
	if err != nil {
		return 0, err
	}
	defer file.Close()

	err = crl.Split(file, func(list io.Reader) error {
		n, err := io.Copy(der, list)
		size += n
		return err
	})
	if err != nil {
		name := c.crlFile
		if name == "-" {
			name = "standard input"
		}
		return 0, fmt.Errorf("%s: %w", name, err)
	}
	return size, nil
}

type crlResult struct {
	Log     string `json:"log"`
	Revoked int    `json:"revoked"`
}

func (r crlResult) text() string {
	return r.Log + " took the CRL\n" + field("revoked", fmt.Sprint(r.Revoked, " of its current certificates (the log's word; status proves it)"))
}
