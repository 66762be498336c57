package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

type lookupCommand struct {
	in  *input
	out *output

	subdomains bool
}

func newLookupCommand(in *input, out *output) *cobra.Command {
	c := &lookupCommand{in: in, out: out}
	cmd := &cobra.Command{
		Use:   "lookup NAME",
		Short: "List every certificate for a name, with proof that none is left out",
		Long: `List every certificate for a name and for the wildcard that covers it, with proof
that none is left out. Exit status 1 means that it is proved there is none.

NAME is a host, a URL, an IP address, an e-mail address, a URI, or cn:TEXT for a
certificate with only a common name.`,
		Example: "  ctstaple lookup --log log.json example.com --subdomains",
		Args:    oneArg("the name"),
		RunE:    c.run,
	}
	cmd.Flags().BoolVar(&c.subdomains, "subdomains", false, "include every name below NAME")
	return cmd
}

func (c *lookupCommand) run(cmd *cobra.Command, args []string) error {
	name, err := names.Parse(args[0])
	if err != nil {
		return err
	}

	found := false
	err = eachLog(c.in, c.out, func(client *logclient.Client) error {
		total := lookupResult{Log: client.Log().URL(), Query: name.String(), Subdomains: c.subdomains}
		for m, err := range client.Lookup(cmd.Context(), total.Query, c.subdomains) {
			if err != nil {
				return fmt.Errorf("the listing is not complete: %w", err)
			}
			found = true
			total.Certificates++

			r := matchResult{Log: total.Log, Name: m.Name, ID: m.ID, Status: m.Status, Index: m.Index, Summary: certtext.Summarize(m.Certificate)}
			if err := c.out.print(r); err != nil {
				return err
			}
		}
		return c.out.print(total)
	})
	if err == nil && !found {
		return errNo
	}
	return err
}

type matchResult struct {
	Log    string       `json:"log"`
	Name   string       `json:"name"`
	ID     proof.CertID `json:"id"`
	Status proof.Status `json:"status"`
	Index  uint64       `json:"index"`
	certtext.Summary
}

func (r matchResult) text() string {
	return fmt.Sprintf("%s: %v since entry %d\n", r.Name, r.Status, r.Index) + field("id", r.ID.String()) + summaryFields(r.Summary)
}

// A lookupResult closes a listing. Without it, the listing was cut short.
type lookupResult struct {
	Log          string `json:"log"`
	Query        string `json:"query"`
	Subdomains   bool   `json:"subdomains"`
	Certificates int    `json:"certificates"`
}

func (r lookupResult) text() string {
	if r.Subdomains {
		r.Query += " and its subdomains"
	}
	switch r.Certificates {
	case 0:
		return fmt.Sprintf("%s has no certificate for %s (proved)", r.Log, r.Query)
	case 1:
		return fmt.Sprintf("%s has 1 certificate for %s (proved complete)", r.Log, r.Query)
	}
	return fmt.Sprintf("%s has %d certificates for %s (proved complete)", r.Log, r.Certificates, r.Query)
}
