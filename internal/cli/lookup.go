package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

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

func (a *app) lookupCommand() *cobra.Command {
	var subdomains bool
	cmd := &cobra.Command{
		Use:   "lookup NAME",
		Short: "List every certificate for a name, with proof that none is left out",
		Long: `List every certificate for a name and for the wildcard that covers it, with proof
that none is left out. Exit status 1 means that it is proved there is none.

NAME is a host, a URL, an IP address, an e-mail address, a URI, or cn:TEXT for a
certificate with only a common name.`,
		Example: "  ctstaple lookup --log log.json example.com --subdomains",
		Args:    oneArg("the name"),
		RunE: func(cmd *cobra.Command, args []string) error {
			name, err := names.Parse(args[0])
			if err != nil {
				return err
			}
			found := false
			err = a.eachLog(func(c *logclient.Client) error {
				total := lookupResult{Log: c.Log().URL(), Query: name.String(), Subdomains: subdomains}
				for m, err := range c.Lookup(cmd.Context(), total.Query, subdomains) {
					if err != nil {
						return fmt.Errorf("the listing is not complete: %w", err)
					}
					found = true
					total.Certificates++
					if err := a.print(matchResult{total.Log, m.Name, m.ID, m.Status, m.Index, certtext.Summarize(m.Certificate)}); err != nil {
						return err
					}
				}
				return a.print(total)
			})
			if err == nil && !found {
				return errNo
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&subdomains, "subdomains", false, "include every name below NAME")
	return cmd
}
