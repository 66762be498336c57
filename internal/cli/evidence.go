package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/proof"
)

type evidenceCommand struct {
	in  *input
	out *output
}

func newEvidenceCommand(in *input, out *output) *cobra.Command {
	c := &evidenceCommand{in: in, out: out}
	return &cobra.Command{
		Use:   "evidence FILE",
		Short: "Confirm, offline, that a file proves a log's misbehaviour",
		Long: `Confirm that a monitor's evidence file proves a log's misbehaviour. It trusts only
log.json and uses no network.

Exit status: 0 confirmed; 1 the file proves nothing; 2 it could not be read, or is
about a log that was not given.`,
		Example: "  ctstaple evidence --log log.json state/evidence/3f9a1c0e5b7d2468-fork.json",
		Args:    oneArg("the evidence file"),
		RunE:    c.run,
	}
}

func (c *evidenceCommand) run(_ *cobra.Command, args []string) error {
	logs, err := c.in.logs()
	if err != nil {
		return err
	}
	file, err := c.read(args[0])
	if err != nil {
		return err
	}

	log := logs[0] // a file with no readable head names no log, and proves nothing about any
	if head, err := proof.ParseSignedHead(file.Head); err == nil {
		log = logWithHint(logs, head.Log)
	}
	if log == nil {
		return errors.New("the evidence is about another log; pass that log's log.json with --log")
	}

	finding, err := file.Verify(log)
	if err != nil {
		finding = err.Error()
	}
	r := evidenceResult{Confirmed: err == nil, Log: log.URL(), Kind: file.Kind, Finding: certtext.Printable(finding)}
	return c.out.answer(r, r.Confirmed)
}

func (c *evidenceCommand) read(path string) (evidence.File, error) {
	data, err := c.in.readBytes(path, evidence.MaxSize)
	if err != nil {
		return evidence.File{}, err
	}
	text, err := fileio.DecodeText(data)
	if err != nil {
		return evidence.File{}, fmt.Errorf("%s: %w", path, err)
	}
	file, err := evidence.Parse(text)
	if err != nil {
		return evidence.File{}, fmt.Errorf("%s: %w", path, err)
	}
	return file, nil
}

type evidenceResult struct {
	Confirmed bool          `json:"confirmed"`
	Log       string        `json:"log"`
	Kind      evidence.Kind `json:"kind"`
	Finding   string        `json:"finding"`
}

func (r evidenceResult) text() string {
	verdict := "confirmed: "
	if !r.Confirmed {
		verdict = "not confirmed: "
	}
	return verdict + r.Finding + "\n" + field("log", r.Log) + field("kind", string(r.Kind))
}
