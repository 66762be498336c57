package cli

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/proof"
)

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

func (a *app) evidenceCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "evidence FILE",
		Short: "Confirm, offline, that a file proves a log's misbehaviour",
		Long: `Confirm that a monitor's evidence file proves a log's misbehaviour. It trusts only
log.json and uses no network.

Exit status: 0 confirmed; 1 the file proves nothing; 2 it could not be read, or is
about a log that was not given.`,
		Example: "  ctstaple evidence --log log.json state/evidence/3f9a1c0e5b7d2468-fork.json",
		Args:    oneArg("the evidence file"),
		RunE:    func(_ *cobra.Command, args []string) error { return a.confirm(args[0]) },
	}
}

func (a *app) confirm(path string) error {
	logs, err := a.logs()
	if err != nil {
		return err
	}
	f, err := a.readEvidence(path)
	if err != nil {
		return err
	}
	for _, log := range logs {
		if head, err := proof.ParseSignedHead(f.Head); err == nil && head.Log != log.ID().Hint() {
			continue
		}
		finding, err := f.Verify(log)
		if err != nil {
			return cmp.Or(a.print(evidenceResult{false, log.URL(), f.Kind, certtext.Printable(err.Error())}), errNo)
		}
		return a.print(evidenceResult{true, log.URL(), f.Kind, certtext.Printable(finding)})
	}
	return errors.New("the evidence is about another log; pass that log's log.json with --log")
}

func (a *app) readEvidence(path string) (f evidence.File, err error) {
	var data []byte
	if path == "-" {
		data, err = fileio.ReadAll(a.stdin, evidence.MaxSize)
	} else {
		data, err = fileio.ReadFile(path, evidence.MaxSize)
	}
	if err != nil {
		return f, err
	}
	if data, err = fileio.DecodeText(data); err == nil {
		f, err = evidence.Parse(data)
	}
	if err != nil {
		return f, fmt.Errorf("%s: %w", path, err)
	}
	return f, nil
}
