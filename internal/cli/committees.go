package cli

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/cosigning"
	"github.com/ctstaple/ctstaple/proof"
)

// addCommitteeFlag gives cmd the flag --committee. The usage says what it does with a committee.
func (in *input) addCommitteeFlag(cmd *cobra.Command, usage string) {
	cmd.Flags().StringArrayVar(&in.committeeFiles, "committee", nil, "a committee.json `file`: "+usage+"; repeatable (default $CTSTAPLE_COMMITTEE)")
}

// committees returns the committees that the user named, each once. One whose log is not named too
// is an error: ignoring it would turn a wrong file into a check that is not made.
func (in *input) committees() ([]*proof.Committee, error) {
	var committees []*proof.Committee
	for _, file := range filesOr(in.committeeFiles, "CTSTAPLE_COMMITTEE") {
		committee, err := proof.LoadCommittee(file)
		if err != nil {
			return nil, err
		}
		logs, err := in.logs()
		if err != nil {
			return nil, fmt.Errorf("%s needs its log: %w", file, err)
		}
		if !slices.ContainsFunc(logs, func(l *proof.Log) bool { return l.ID() == committee.LogID() }) {
			return nil, fmt.Errorf("%s is a committee of log %v, which is not among the logs given: add its log.json with --log", file, committee.LogID())
		}
		if !slices.ContainsFunc(committees, func(c *proof.Committee) bool { return c.ID() == committee.ID() }) {
			committees = append(committees, committee)
		}
	}
	return committees, nil
}

// committeeClients returns a client of each committee that the user named.
func (in *input) committeeClients() ([]*cosigning.Client, error) {
	committees, err := in.committees()
	clients := make([]*cosigning.Client, len(committees))
	for i, committee := range committees {
		clients[i] = cosigning.New(committee, cosigning.Config{HTTP: in.logHTTP})
	}
	return clients, err
}

// committeesOf returns those of committees that vouch for log, which may be nil.
func committeesOf(log *proof.Log, committees []*proof.Committee) []*proof.Committee {
	return slices.DeleteFunc(slices.Clone(committees), func(c *proof.Committee) bool { return log == nil || c.LogID() != log.ID() })
}

// A cosignedResult says which members of a committee signed, or why that is not known.
type cosignedResult struct {
	Committee string   `json:"committee"`         // its hint
	Signers   []string `json:"signers,omitempty"` // verified
	Members   int      `json:"members,omitempty"`
	Reason    string   `json:"reason,omitempty"`
}

func newCosignedResult(committee *proof.Committee, signers []*proof.Cosigner) cosignedResult {
	r := cosignedResult{Committee: committee.ID().Hint().String(), Members: len(committee.Members())}
	for _, signer := range signers {
		r.Signers = append(r.Signers, signer.Name())
	}
	return r
}

func (r cosignedResult) who() string {
	return fmt.Sprintf("%s (%d of the %d members of committee %s)", strings.Join(r.Signers, ", "), len(r.Signers), r.Members, r.Committee)
}

func cosignedFields(all []cosignedResult) (s string) {
	for _, r := range all {
		if r.Reason == "" {
			s += field("cosigned by", r.who())
		} else {
			s += field("committee", r.Committee+": "+r.Reason)
		}
	}
	return s
}
