package cli

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

type submitCommand struct {
	in  *input
	out *output
}

func newSubmitCommand(in *input, out *output) *cobra.Command {
	c := &submitCommand{in: in, out: out}
	return &cobra.Command{
		Use:   "submit CHAIN",
		Short: "Log a certificate or precertificate",
		Long: `Log a certificate or precertificate, which publishes its names. Submitting it
again changes nothing. A chain to a root that a log does not accept is not sent.`,
		Example: "  ctstaple submit --log log.json fullchain.pem",
		Args:    oneArg("the file with the chain"),
		RunE:    c.run,
	}
}

func (c *submitCommand) run(cmd *cobra.Command, args []string) error {
	certs, err := c.in.readChain(args[0])
	if err != nil {
		return err
	}
	return writeToLogs(c.in, c.out, func(client *logclient.Client) (result, error) {
		receipt, err := client.Submit(cmd.Context(), certs)
		if err != nil {
			return nil, noIfRefused(err)
		}
		return submitResult{
			Log: client.Log().URL(), ID: receipt.ID, Index: receipt.Index, Time: receipt.Time, SCT: receipt.SCT,
			title: certtext.Summarize(receipt.Leaf).Title(),
		}, nil
	})
}

type submitResult struct {
	Log   string       `json:"log"`
	ID    proof.CertID `json:"id"`
	Index uint64       `json:"index"`
	Time  time.Time    `json:"time"`
	SCT   []byte       `json:"sct"`
	title string
}

func (r submitResult) text() string {
	return fmt.Sprintf("%s is logged at %s\n", r.title, r.Log) +
		field("id", r.ID.String()) + field("entry", fmt.Sprintf("%d, at %s", r.Index, stamp(r.Time)))
}
