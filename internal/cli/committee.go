package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/proof"
)

type committeeCommand struct {
	out *output

	threshold int
	file      string
}

func newCommitteeCommand(out *output) *cobra.Command {
	c := &committeeCommand{out: out}
	cmd := &cobra.Command{
		Use:   "committee --threshold T --out FILE COSIGNER.json...",
		Short: "Make a committee.json from its members' cosigner.json files",
		Long: `Write the file that tells servers and clients who a log's cosigners are, and how many
of them must sign. The threshold must be more than half of the members.

The threshold and the members' keys, in their order, are the committee's identity. A file
is overwritten only by one of the same identity, as when a member has a new URL.`,
		Example: "  ctstaple committee --threshold 2 --out committee.json alpha.json beta.json gamma.json",
		RunE:    c.run,
	}
	cmd.Flags().IntVar(&c.threshold, "threshold", 0, "how many members must sign")
	cmd.Flags().StringVar(&c.file, "out", "", "the `file` to write")
	require(cmd, "threshold", "out")
	return cmd
}

func (c *committeeCommand) run(cmd *cobra.Command, files []string) error {
	if len(files) == 0 {
		return usageError(cmd, errors.New("name the cosigner.json of each member"))
	}
	var members []*proof.Cosigner
	var names []string
	for _, file := range files {
		member, err := proof.LoadCosigner(file)
		if err != nil {
			return err
		}
		members = append(members, member)
		names = append(names, member.Name())
	}

	committee, err := proof.NewCommittee(members[0].LogID(), c.threshold, members)
	if err != nil {
		return err
	}
	if err := c.write(committee); err != nil {
		return err
	}
	if c.threshold == len(members) {
		c.out.warn(errors.New("every member must sign, so staples stop being cosigned while any one is down"))
	}
	return c.out.print(madeCommittee{File: c.file, ID: committee.ID().String(), Log: committee.LogID().String(), Threshold: c.threshold, Members: names})
}

func (c *committeeCommand) write(committee *proof.Committee) error {
	data, err := json.MarshalIndent(committee, "", "  ")
	if err != nil {
		return err
	}
	data = append(data, '\n')
	err = fileio.Create(c.file, data, 0o644)
	if !errors.Is(err, fs.ErrExist) {
		return err
	}

	if present, err := proof.LoadCommittee(c.file); err != nil || present.ID() != committee.ID() {
		return fmt.Errorf("%s already exists, and is not this committee; write a new file, and run the two side by side to rotate", c.file)
	}
	return fileio.Replace(c.file, data, 0o644)
}

type madeCommittee struct {
	File      string   `json:"file"`
	ID        string   `json:"id"`
	Log       string   `json:"log_id"`
	Threshold int      `json:"threshold"`
	Members   []string `json:"members"`
}

func (r madeCommittee) text() string {
	return "created a committee; give " + r.File + " to servers first, and then to clients\n" +
		field("id", r.ID) + field("quorum", fmt.Sprintf("%d of %d", r.Threshold, len(r.Members))) + field("members", strings.Join(r.Members, ", "))
}
