package watch

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/audit/state"
	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/proof"
)

// A record is a watched certificate as the search tree last had it.
type record struct {
	Key    []byte       `json:"key"`
	Status proof.Status `json:"status"`
	Index  uint64       `json:"index"`
}

// records keeps the watched certificates in the state folder, and decides which changes deserve an alert.
type records struct {
	folder *state.Folder
	alerts alert.Raiser
	owner  *owner
}

// get returns a certificate's record, which is zero if it has none.
func (rs *records) get(ctx context.Context, id proof.CertID) (r record, _ error) {
	_, err := rs.folder.Get(ctx, state.PrefixRecord+id.String(), &r)
	return r, err
}

func (r record) exists() bool { return r.Key != nil }

// startingWith returns the committed records of the certificates whose ID starts with a byte.
func (rs *records) startingWith(ctx context.Context, first byte) ([]record, error) {
	var found []record
	err := rs.folder.Load(ctx, fmt.Sprintf("%s%02x", state.PrefixRecord, first), func(_ string, value []byte) error {
		var r record
		err := json.Unmarshal(value, &r)
		found = append(found, r)
		return err
	})
	return found, err
}

// note stages a record whose key is well-formed, and raises its alerts. e is the entry that the
// record points to, or zero if that is malformed. If it cannot yet be told whose a new certificate
// is, the record is left for the next scan, and note returns false.
func (rs *records) note(ctx context.Context, r record, isNew bool, e replay.Entry) (staged bool) {
	name, id, _ := names.SplitKey(r.Key)
	cert := &alert.Certificate{ID: id, Name: name.String(), Status: r.Status, Index: r.Index}
	readable := e.Leaf != nil && e.ID == id
	if readable {
		if parsed, err := e.Cert.Parse(); err == nil {
			cert.Summary = new(certtext.Summarize(parsed))
		}
	}

	expected := !isNew
	var undecided error
	if !expected && readable {
		expected, undecided = rs.owner.expects(ctx, e)
	}
	if !expected && undecided == nil {
		message := "a certificate for " + cert.Name + " was logged"
		rs.alerts.Raise("certificate/"+cert.ID.String(), alert.Alert{Kind: alert.NewCertificate, Message: message, Certificate: cert})
	}
	// The owner's own are no exception here: that one of them is revoked is the most urgent news of all.
	if r.Status == proof.Revoked {
		message := "a certificate for " + cert.Name + " was revoked"
		rs.alerts.Raise("revocation/"+cert.ID.String(), alert.Alert{Kind: alert.Revocation, Message: message, Certificate: cert})
	}

	if undecided == nil {
		rs.folder.Stage(state.PrefixRecord+cert.ID.String(), r)
	}
	return undecided == nil
}
