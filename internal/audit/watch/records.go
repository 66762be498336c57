package watch

import (
	"context"
	"encoding/json"
	"errors"
	"iter"
	"maps"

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

// records remembers the watched certificates, and decides which changes deserve an alert.
type records struct {
	folder *state.Folder
	alerts alert.Raiser
	owner  *owner
	byID   map[proof.CertID]record
}

func loadRecords(ctx context.Context, folder *state.Folder, alerts alert.Raiser, owner *owner) (*records, error) {
	rs := &records{folder: folder, alerts: alerts, owner: owner, byID: make(map[proof.CertID]record)}
	err := folder.Load(ctx, state.PrefixRecord, func(name string, value []byte) error {
		var id proof.CertID
		var r record
		err := errors.Join(id.UnmarshalText([]byte(name)), json.Unmarshal(value, &r))
		rs.byID[id] = r
		return err
	})
	return rs, err
}

func (rs *records) get(id proof.CertID) (record, bool) {
	r, ok := rs.byID[id]
	return r, ok
}

func (rs *records) all() iter.Seq2[proof.CertID, record] { return maps.All(rs.byID) }

// note stages a record whose key is well-formed, and raises its alerts. e is the entry that the
// record points to, or zero if that is malformed. If it cannot yet be told whose a new certificate
// is, the record is left for the next scan.
func (rs *records) note(ctx context.Context, r record, e replay.Entry) {
	name, id, _ := names.SplitKey(r.Key)
	cert := &alert.Certificate{ID: id, Name: name.String(), Status: r.Status, Index: r.Index}
	readable := e.Leaf != nil && e.ID == id
	if readable {
		if parsed, err := e.Cert.Parse(); err == nil {
			cert.Summary = new(certtext.Summarize(parsed))
		}
	}

	_, expected := rs.byID[id]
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
		rs.byID[id] = r
		rs.folder.Stage(state.PrefixRecord+cert.ID.String(), r)
	}
}
