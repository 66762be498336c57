package judge

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/state"
	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/proof"
)

// An accuser reports breaches of the rules, and writes the evidence files.
type accuser struct {
	log    *proof.Log
	dir    string
	folder *state.Folder
	alerts alert.Raiser
}

// accuse returns what f shows, or "" if nothing. The first time for its kind and subject, it
// saves the file and raises an alert.
func (a *accuser) accuse(subject string, f evidence.File) string {
	finding, _ := f.Verify(a.log)
	key := strings.TrimSuffix(string(f.Kind)+"-"+subject, "-")
	if finding == "" || a.alerts.Raised(key) {
		return finding
	}

	// If the file cannot be saved, nothing more is committed, so the next run finds the breach again.
	path, err := a.save(key, f)
	if err := a.folder.Fail(err); err != nil {
		return finding
	}
	a.alerts.Raise(key, alert.Alert{Kind: alert.Misbehaviour, Message: finding, Evidence: path})
	return finding
}

func (a *accuser) save(name string, f evidence.File) (string, error) {
	dir, err := filepath.Abs(a.dir)
	if err != nil {
		return "", err
	}
	data, err := f.Marshal()
	if err != nil {
		return "", err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	path := filepath.Join(dir, fmt.Sprintf("%v-%s.json", a.log.ID().Hint(), name))
	return path, fileio.Replace(path, data, 0o644)
}

// suspect reports a breach that was seen and cannot be proved.
func (a *accuser) suspect(key, what string) { a.alerts.Raise(key, unproven(what)) }

func unproven(what string) alert.Alert {
	return alert.Alert{Kind: alert.Unproven, Message: what + "; there is no evidence file, because the log's signatures cannot show this"}
}
