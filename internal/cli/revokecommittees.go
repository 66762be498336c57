package cli

import (
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/ctstaple/ctstaple/internal/cosigning"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/logclient"
)

// A delivery takes one revocation to the members of a committee. The client is that of its log.
type delivery func(*cosigning.Client, *logclient.Client) ([]cosigning.Receipt, error)

// everywhere takes a revocation to each log and to each committee. All are told at
// once, so that neither a log nor a member that hangs keeps it from the others.
func (c *revokeCommand) everywhere(toLog write, toCommittee delivery) error {
	logs, err := c.in.logs()
	if err != nil {
		return err
	}
	committees, err := c.in.committeeClients()
	if err != nil {
		return err
	}

	receipts := make([][]cosigning.Receipt, len(committees))
	failures := make([]error, len(committees))
	var wg sync.WaitGroup
	for i, committee := range committees {
		log := c.in.client(logWithHint(logs, committee.Committee().LogID().Hint()))
		wg.Go(func() { receipts[i], failures[i] = toCommittee(committee, log) })
	}
	outcome := writeToLogs(c.in, c.out, toLog)
	wg.Wait()

	for i, committee := range committees {
		err := failures[i]
		if err == nil {
			err = c.report(committee, receipts[i])
		}
		c.out.printError(fmt.Sprintf("committee %v: ", committee.Committee().ID().Hint()), err)
		outcome = addOutcome(outcome, err)
	}
	return outcome
}

// report prints a committee's receipts. It returns an error if the members that gave none are a quorum.
func (c *revokeCommand) report(committee *cosigning.Client, receipts []cosigning.Receipt) error {
	r := toldResult{Committee: committee.Committee().ID().Hint().String(), Stopped: committee.Stops(receipts)}
	for _, receipt := range receipts {
		member := toldMember{Name: receipt.Member.Name(), Stored: receipt.Err == nil, Older: receipt.Older, Relayed: receipt.Relayed}
		if receipt.Err != nil {
			member.Error = receipt.Err.Error()
			member.Partly = refusal.IsPartial(receipt.Err)
			c.out.warn(fmt.Errorf("cosigner %s %s: %w", member.Name, member.shortfall(), receipt.Err))
		}
		if receipt.Older > 0 {
			c.out.warn(fmt.Errorf("cosigner %s passed over %d of the CRLs, since it has later ones of their CAs", member.Name, receipt.Older))
		}
		r.Members = append(r.Members, member)
	}

	if err := c.out.print(r); err != nil {
		return err
	}
	if !r.Stopped {
		return errors.New("the members that did not take all of it are a quorum, and hear of the rest only from the log: mend the causes above, and run this again")
	}
	return nil
}

type toldResult struct {
	Committee string       `json:"committee"`
	Stopped   bool         `json:"stopped"` // the members that did not store it are no quorum
	Members   []toldMember `json:"members"`
}

type toldMember struct {
	Name    string `json:"name"`
	Stored  bool   `json:"stored"`
	Partly  bool   `json:"partly,omitempty"` // it stored some of the CRLs, and refused others
	Older   int    `json:"older,omitempty"`  // CRLs that it passed over for later ones
	Relayed bool   `json:"relayed,omitempty"`
	Error   string `json:"error,omitempty"`
}

func (m toldMember) shortfall() string {
	if m.Partly {
		return "took only some of the CRLs"
	}
	return "did not take the revocation"
}

func (r toldResult) text() string {
	var stored, partly []string
	for _, member := range r.Members {
		switch {
		case member.Stored:
			stored = append(stored, member.Name)
		case member.Partly:
			partly = append(partly, member.Name)
		}
	}

	took := "the revocation"
	if len(partly) > 0 {
		took = fmt.Sprintf("every CRL, and %d took some", len(partly))
	}
	s := fmt.Sprintf("%d of the %d members of committee %s took %s\n", len(stored), len(r.Members), r.Committee, took)
	if len(stored) > 0 {
		s += field("stored by", strings.Join(stored, ", "))
	}
	if len(partly) > 0 {
		s += field("in part by", strings.Join(partly, ", "))
	}
	if r.Stopped {
		s += field("effect", "no quorum will cosign what it revokes (the members' word)")
	}
	return s
}
