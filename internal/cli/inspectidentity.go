package cli

import (
	"fmt"
	"regexp"

	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/proof"
)

// inspectIdentity reads a log.json, a committee.json or a cosigner.json. It picks the parser first,
// so that a damaged file gets the error of its own kind.
func inspectIdentity(data []byte) (f *inspectedFile, err error) {
	text, _ := fileio.DecodeText(data) // the parser reports that
	hasField := func(name string) bool { return regexp.MustCompile(`"` + name + `"\s*:`).Match(text) }

	f = new(inspectedFile)
	switch {
	case hasField("members"):
		f.committee, err = proof.ParseCommittee(data)
	case hasField("proof_of_possession"):
		f.cosigner, err = proof.ParseCosigner(data)
	default:
		f.log, err = proof.ParseLog(data)
	}
	return f, err
}

type committeeResult struct {
	ID        string           `json:"id"`
	Log       string           `json:"log_id"`
	Threshold int              `json:"threshold"`
	Members   []cosignerResult `json:"members"`
}

func newCommitteeResult(c *proof.Committee) committeeResult {
	r := committeeResult{ID: c.ID().String(), Log: c.LogID().String(), Threshold: c.Threshold()}
	for _, member := range c.Members() {
		r.Members = append(r.Members, newCosignerResult(member))
	}
	return r
}

func (r committeeResult) fields() string {
	s := field("id", r.ID) + field("log", r.Log) + field("quorum", fmt.Sprintf("%d of %d", r.Threshold, len(r.Members)))
	for _, member := range r.Members {
		s += field("member", member.Name+" at "+member.URL)
	}
	return s
}

type cosignerResult struct {
	Name string `json:"name"`
	URL  string `json:"url"`
	Log  string `json:"log_id"`
}

func newCosignerResult(c *proof.Cosigner) cosignerResult {
	return cosignerResult{Name: c.Name(), URL: c.URL(), Log: c.LogID().String()}
}

func (r cosignerResult) fields() string {
	return field("name", r.Name) + field("url", r.URL) + field("log", r.Log)
}
