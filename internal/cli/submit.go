package cli

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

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

func (a *app) submitCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "submit CHAIN",
		Short: "Log a certificate or precertificate",
		Long: `Log a certificate or precertificate, which publishes its names. Submitting it
again changes nothing. A chain to a root that a log does not accept is not sent.`,
		Example: "  ctstaple submit --log log.json fullchain.pem",
		Args:    oneArg("the file with the chain"),
		RunE: func(cmd *cobra.Command, args []string) error {
			certs, err := a.readChain(args[0])
			if err != nil {
				return err
			}
			return a.eachLog(func(c *logclient.Client) error {
				r, err := c.Submit(cmd.Context(), certs)
				if err != nil {
					return noIfRefused(err)
				}
				return a.print(submitResult{c.Log().URL(), r.ID, r.Index, r.Time, r.SCT, certtext.Summarize(r.Leaf).Title()})
			})
		},
	}
}
