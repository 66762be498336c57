package logdir

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"

	"github.com/ctstaple/ctstaple/internal/fileio"
)

// The rules by which a log revokes are named in log.json, in a field that verifiers ignore. A log
// with no such field keeps to the first rules, which are all that its monitors may know.
const (
	rulesField  = "revocation_rules"
	latestRules = 2
)

// Upgraded reports whether the log may revoke by the latest rules. In doubt it may not.
func (d Dir) Upgraded() bool {
	description, err := d.description()
	if err != nil {
		return false
	}
	var fields struct {
		Rules int `json:"revocation_rules"`
	}
	return json.Unmarshal(description, &fields) == nil && fields.Rules >= latestRules
}

// Upgrade lets the log revoke by the latest rules, and reports whether that is a change.
func (d Dir) Upgrade() (changed bool, err error) {
	if _, err := d.Identity(); err != nil || d.Upgraded() {
		return false, err
	}
	info, err := os.Stat(d.LogFile())
	if err != nil {
		return false, err
	}
	description, err := d.description()
	if err != nil {
		return false, err
	}
	description, err = withLatestRules(description)
	if err != nil {
		return false, fmt.Errorf("%s: %w", d.LogFile(), err)
	}
	return true, fileio.Replace(d.LogFile(), description, info.Mode().Perm())
}

func (d Dir) description() ([]byte, error) {
	data, err := fileio.ReadFile(d.LogFile(), 1<<20)
	if err != nil {
		return nil, err
	}
	return fileio.DecodeText(data)
}

// withLatestRules adds the field at the end of a log.json, and leaves the others as they are.
func withLatestRules(description []byte) ([]byte, error) {
	var fields map[string]json.RawMessage
	if err := json.Unmarshal(description, &fields); err != nil {
		return nil, err
	}
	if value, present := fields[rulesField]; present {
		return nil, fmt.Errorf("%q has the unknown value %.40s; remove the field and try again", rulesField, value)
	}

	open := bytes.TrimSuffix(bytes.TrimSpace(description), []byte("}"))
	var out bytes.Buffer
	err := json.Indent(&out, fmt.Appendf(nil, "%s,%q:%d}\n", open, rulesField, latestRules), "", "  ")
	return out.Bytes(), err
}
