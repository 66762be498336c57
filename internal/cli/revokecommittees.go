package cli

import (
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/ctstaple/ctstaple/internal/cosigning"
	"github.com/ctstaple/ctstaple/logclient"
)

// A delivery takes one revocation to the members of a committee. The client is that of its log.
type delivery func(*cosigning.Client, *logclient.Client) ([]cosigning.Receipt, error)

// everywhere takes a revocation to each log and to each committee. The committees are told
// meanwhile, so that neither a log nor a member that hangs keeps it from the others.
func (c *revokeCommand) everywhere(toLog func(*logclient.Client) error, toCommittee delivery) error {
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
	outcome := eachLog(c.in, c.out, toLog)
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
		member := toldMember{Name: receipt.Member.Name(), Stored: receipt.Err == nil, Relayed: receipt.Relayed}
		if receipt.Err != nil {
			member.Error = receipt.Err.Error()
			c.out.warn(fmt.Errorf("cosigner %s did not take the revocation: %w", member.Name, receipt.Err))
		}
		r.Members = append(r.Members, member)
	}

	if err := c.out.print(r); err != nil {
		return err
	}
	if !r.Stopped {
		return errors.New("the members that did not take the revocation are a quorum, and hear of it only if the log tells them: run this again")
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
	Relayed bool   `json:"relayed,omitempty"`
	Error   string `json:"error,omitempty"`
}

func (r toldResult) text() string {
	var stored []string
	for _, member := range r.Members {
		if member.Stored {
			stored = append(stored, member.Name)
		}
	}
	s := fmt.Sprintf("%d of the %d members of committee %s took the revocation\n", len(stored), len(r.Members), r.Committee)
	if len(stored) > 0 {
		s += field("stored by", strings.Join(stored, ", "))
	}
	if r.Stopped {
		s += field("effect", "no quorum will cosign what it revokes (the members' word)")
	}
	return s
}
