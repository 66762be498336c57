package cli

import (
	"context"
	"fmt"
	"time"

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

NAME is a host, an IP address, an e-mail address, a URI, or cn:TEXT for a certificate
with only a common name. A web URL stands for its host and for itself as a URI. It may
be a pattern: *.example.com, 10.0.0.0/8, *@example.com, a trust domain such as
spiffe://example.org, or a URI that ends in / or *.

The proof rests on the log's word that its head indexes every entry. With --committee,
it rests on a quorum of cosigners who have checked that.`,
		Example: `  ctstaple lookup --log log.json example.com --subdomains
  ctstaple lookup --log log.json spiffe://example.org
  ctstaple lookup --log log.json 10.0.0.0/8`,
		Args: oneArg("the name"),
		RunE: c.run,
	}
	cmd.Flags().BoolVar(&c.subdomains, "subdomains", false, "include every host or URI path below NAME")
	in.addCommitteeFlag(cmd, "prove the list under a head that it has cosigned")
	return cmd
}

func (c *lookupCommand) run(cmd *cobra.Command, args []string) error {
	search, err := names.ParseSearch(args[0], c.subdomains)
	if err != nil {
		return err
	}

	committees, err := c.in.committees()
	if err != nil {
		return err
	}

	found := false
	err = eachLog(c.in, c.out, func(client *logclient.Client) error {
		total := lookupResult{Log: client.Log().URL(), Query: search[0].String(), Subdomains: c.subdomains, OnWordOf: "log", search: search}
		head, err := c.list(cmd.Context(), client, committeesOf(client.Log(), committees), args[0], &total)
		found = found || total.Certificates > 0
		if err != nil {
			return fmt.Errorf("the listing is not complete: %w", err)
		}

		total.HeadTime = head.Time().UTC()
		total.HeadSize = head.Size()
		return c.out.print(total)
	})
	if err == nil && !found {
		return errNo
	}
	return err
}

// list prints one log's matches, and notes in total how many there are and who vouches for that.
func (c *lookupCommand) list(ctx context.Context, client *logclient.Client, committees []*proof.Committee, name string, total *lookupResult) (*proof.Head, error) {
	visit := func(m logclient.Match) error {
		total.Certificates++
		return c.out.print(matchResult{Log: total.Log, Name: m.Name, ID: m.ID, Status: m.Status, Index: m.Index, Summary: certtext.Summarize(m.Certificate)})
	}
	if len(committees) == 0 {
		return client.LookupFunc(ctx, name, c.subdomains, visit)
	}

	cosigned, err := client.LookupCosigned(ctx, committees, name, c.subdomains, visit)
	if err != nil {
		return nil, err
	}
	total.OnWordOf = "committee"
	total.Cosignature = new(newCosignedResult(cosigned.Committee, cosigned.Signers))
	return cosigned.Head, nil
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
	Log          string    `json:"log"`
	Query        string    `json:"query"`
	Subdomains   bool      `json:"subdomains"`
	HeadTime     time.Time `json:"head_time"`
	HeadSize     uint64    `json:"head_size"`
	OnWordOf     string    `json:"on_word_of"` // who vouches that the head's search tree has every entry
	Certificates int       `json:"certificates"`

	Cosignature *cosignedResult `json:"cosignature,omitempty"`

	search names.Search
}

func (r lookupResult) text() string {
	subject := r.search.Describe()
	finding := fmt.Sprintf("%d certificates for %s (proved complete)", r.Certificates, subject)
	switch r.Certificates {
	case 0:
		finding = fmt.Sprintf("no certificate for %s (proved)", subject)
	case 1:
		finding = fmt.Sprintf("1 certificate for %s (proved complete)", subject)
	}
	if r.Cosignature != nil {
		return fmt.Sprintf("%s has %s as of its head of %s, cosigned by %s", r.Log, finding, stamp(r.HeadTime), r.Cosignature.who())
	}
	return fmt.Sprintf("%s has %s as of its head of %s, on the log's word that this head indexes every entry; a full monitor checks that",
		r.Log, finding, stamp(r.HeadTime))
}
