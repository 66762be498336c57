package cli

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/stapling"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

type statusCommand struct {
	in  *input
	out *output

	absence bool
}

func newStatusCommand(in *input, out *output) *cobra.Command {
	c := &statusCommand{in: in, out: out}
	cmd := &cobra.Command{
		Use:   "status CHAIN",
		Short: "Prove a certificate current, revoked, expired or unknown",
		Long: `Prove a certificate current, revoked, expired or unknown.

For a current certificate the log also says, without proof, which CRLs cover it.
Exit status 0 means that it is current at every log given.

With --committee, a quorum of one of the log's committees must vouch for it too. A veto
that leaves no quorum, or a revocation that one member shows, gives exit status 1.`,
		Example: "  ctstaple status --log log.json fullchain.pem",
		Args:    oneArg("the file with the chain"),
		RunE:    c.run,
	}
	cmd.Flags().BoolVar(&c.absence, "absence", false, "if it is not current, also check the accumulator's proof of that")
	in.addCommitteeFlag(cmd, "have its members vouch for a current certificate")
	return cmd
}

func (c *statusCommand) run(cmd *cobra.Command, args []string) error {
	ctx := cmd.Context()
	certs, err := c.in.readChain(args[0])
	if err != nil {
		return err
	}

	committees, err := c.in.committeeClients()
	if err != nil {
		return err
	}

	return eachLog(c.in, c.out, func(client *logclient.Client) error {
		cert, err := client.Identify(ctx, certs)
		if err != nil {
			return err
		}
		proofs, err := client.Status(ctx, cert)
		if err != nil {
			return err
		}
		r := newStatusResult(cert, proofs)

		var notCosigned error
		if r.Status == proof.Current {
			polls := stapling.PollAll(ctx, stapling.CommitteesOf(client.Log(), committees), proofs.Head, cert.ID, certs)
			notCosigned = c.addPolls(&r, polls)

			// CRL coverage is only the log's word, so the proved status stands without it.
			unverified := &api.Client{URL: r.Log, HTTP: c.in.patientHTTP()}
			r.CRL, err = unverified.Coverage(ctx, cert.ID)
			c.out.printError("warning: no word on the certificate's CRLs: ", err)
		} else if c.absence {
			_, absence, err := client.ProveAbsence(ctx, cert.ID)
			if err != nil {
				return err
			}
			r.Absence = absence[:]
		}
		return errors.Join(c.out.answer(r, r.Status == proof.Current), notCosigned)
	})
}

// addPolls records what a log's committees say. It returns an error unless one of them vouches for the
// certificate, and no member shows that it is revoked. That is a no unless a quorum may yet be had.
func (c *statusCommand) addPolls(r *statusResult, polls []stapling.Poll) error {
	var failures []error
	vetoed := 0
	for _, poll := range polls {
		c.out.warn(poll.Dissent())
		result := newCosignedResult(poll.Committee, nil)
		if err := poll.Failure(); err != nil {
			failures = append(failures, err)
			result.Reason = err.Error()
		} else {
			signers, _ := poll.Committee.Signers(*poll.Cosignature) // it is a quorum
			result = newCosignedResult(poll.Committee, signers)
		}
		if errors.Is(poll.Failure(), stapling.ErrVetoed) {
			vetoed++
		}
		r.Cosignatures = append(r.Cosignatures, result)
	}

	switch {
	case errors.Is(errors.Join(failures...), stapling.ErrNotCurrent):
		r.Overruled = "revoked"
	case len(polls) == 0 || len(failures) < len(polls):
		return nil
	case vetoed == len(polls):
		r.Overruled = "vetoed"
	default:
		return errors.New("no quorum has vouched for the certificate, so its status is only the log's word")
	}
	return errNo
}

type statusResult struct {
	Log      string        `json:"log"`
	ID       proof.CertID  `json:"id"`
	Status   proof.Status  `json:"status"`
	Index    *uint64       `json:"index,omitempty"`
	HeadSize uint64        `json:"head_size"`
	HeadTime time.Time     `json:"head_time"`
	Currency []byte        `json:"currency,omitempty"`
	Absence  []byte        `json:"absence,omitempty"`
	CRL      *api.Coverage `json:"crl_unproved,omitempty"`

	Cosignatures []cosignedResult `json:"cosignatures,omitempty"`
	Overruled    string           `json:"overruled,omitempty"` // "revoked" or "vetoed", if the cosigners contradict Status

	title string
}

func newStatusResult(cert logclient.Cert, p *logclient.Proofs) statusResult {
	r := statusResult{
		Log: p.Head.Log().URL(), ID: cert.ID, Status: p.Status, HeadSize: p.Head.Size(), HeadTime: p.Head.Time(),
		title: certtext.Summarize(cert.Leaf).Title(),
	}
	if p.Status != proof.Unknown {
		r.Index = &p.Index
	}
	if p.Status == proof.Current {
		r.Currency = p.Currency[:]
	}
	return r
}

func (r statusResult) text() string {
	s := fmt.Sprintf("%s is %v at %s\n", r.title, r.Status, r.Log)
	if r.Overruled != "" {
		s = fmt.Sprintf("%s is %s at its cosigners, although %s calls it %v\n", r.title, r.Overruled, r.Log, r.Status)
	}
	s += field("id", r.ID.String())
	if r.Index != nil {
		s += field("since", fmt.Sprint("entry ", *r.Index))
	}
	s += field("proved at", fmt.Sprintf("%s, under a head of size %d", stamp(r.HeadTime), r.HeadSize))
	if r.Currency != nil {
		s += field("currency", fmt.Sprintf("%d bytes, verified", len(r.Currency)))
	}
	s += cosignedFields(r.Cosignatures)
	if r.Absence != nil {
		s += field("absence", fmt.Sprintf("%d bytes, verified", len(r.Absence)))
	}
	if r.CRL != nil {
		s += coverageFields(r.CRL) + unappliedFields(r.CRL.Unapplied)
	}
	return s
}

func coverageFields(c *api.Coverage) string {
	if !c.Covered {
		return field("CRLs", "not covered (the log's word, not proved)") + field("", c.Why)
	}
	s := field("CRLs", "covered (the log's word, not proved)")
	for _, list := range c.CRLs {
		whose := "certificate"
		if list.Position > 0 {
			whose = fmt.Sprint("issuer ", list.Position)
		}
		from := "pushed to the log"
		if list.URL != "" {
			from = "from " + list.URL
		}
		if !list.Checked.IsZero() {
			from += ", checked " + stamp(list.Checked)
		}
		s += field("", fmt.Sprintf("%s: %s, %s", whose, nameCRL(list.CRL), from))
	}
	return s
}

func unappliedFields(lists []api.UnappliedCRL) (s string) {
	for _, list := range lists {
		s += field("not applied", nameCRL(list.CRL)+": "+list.Why)
	}
	return s
}

func nameCRL(list api.CRL) string {
	what := "a CRL"
	if list.Number != "" {
		what = "CRL " + list.Number
	}
	return fmt.Sprintf("%s of %q, dated %s", what, list.Issuer, stamp(list.ThisUpdate))
}
