// Package alert is what a monitor tells its owner, and the ways to deliver it. Whoever finds
// something tells a Raiser. An Outbox is the Raiser that saves alerts and sends them to Sinks: the
// terminal, a command or a webhook.
package alert

import (
	"fmt"
	"strings"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/proof"
)

// A Kind is a class of alerts. Its text is part of the interface.
type Kind string

// The kinds.
const (
	NewCertificate Kind = "certificate"
	Revocation     Kind = "revocation"
	Veto           Kind = "veto"         // a cosigner refuses a certificate that the log calls current
	Misbehaviour   Kind = "misbehaviour" // proved, with an evidence file
	Unproven       Kind = "unproven"     // a breach that the log's signatures cannot show
	Stalled        Kind = "stalled"      // the log answers, but signs nothing new
	Unreachable    Kind = "unreachable"  // which says nothing of the log's honesty
	Recovered      Kind = "recovered"    // the all-clear for Stalled or Unreachable
	Test           Kind = "test"
)

// An Alert is one event. All its text is printable.
type Alert struct {
	ID          string       `json:"id"` // the same each time that it is delivered
	Time        time.Time    `json:"time"`
	Kind        Kind         `json:"kind"`
	Log         string       `json:"log,omitempty"`
	Message     string       `json:"message"`
	Certificate *Certificate `json:"certificate,omitempty"`
	Evidence    string       `json:"evidence,omitempty"` // path of the file
	Resolves    string       `json:"resolves,omitempty"` // the ID of the alert that an all-clear is for
}

// A Raiser takes the alerts about one log. A key names what an alert is about, so that the same
// thing is not reported on each poll.
type Raiser interface {
	// Raise takes an alert, unless it has had one with this key. It fills in ID, Time and Log, and
	// takes Resolves as the key of an earlier alert, which it turns into that alert's ID.
	Raise(key string, a Alert)

	// Raised reports whether Raise has had this key, in this run or an earlier one.
	Raised(key string) bool
}

// A Certificate is the subject of an alert for a watched name.
type Certificate struct {
	ID                proof.CertID `json:"id"`
	Name              string       `json:"name"` // the one that matched
	Status            proof.Status `json:"status"`
	Index             uint64       `json:"index"`
	*certtext.Summary              // nil if the certificate cannot be read

	MoreNames int `json:"more_names,omitempty"` // how many are left out of Names
}

// Text describes the alert to a person, in lines.
func (a Alert) Text() string {
	var b strings.Builder
	fmt.Fprintf(&b, "%s %s: %s\n", a.Time.UTC().Format(time.RFC3339), a.Kind, certtext.Printable(a.Message))
	detail := func(name, value string) {
		if value != "" {
			fmt.Fprintf(&b, "  %-12s %s\n", name, certtext.Printable(value))
		}
	}
	detail("log", a.Log)
	detail("evidence", a.Evidence)
	if c := a.Certificate; c != nil {
		detail("id", c.ID.String())
		detail("status", fmt.Sprintf("%v since entry %d", c.Status, c.Index))
		if c.Summary != nil {
			detail("names", c.nameList())
			detail("issuer", c.Issuer)
			detail("serial", c.Serial)
			detail("valid", c.NotBefore.Format(time.RFC3339)+" to "+c.NotAfter.Format(time.RFC3339))
			detail("key", c.Key+", SHA-256 "+c.KeySHA256)
		}
	}
	return b.String()
}

func (c *Certificate) nameList() string {
	list := strings.Join(c.Names, ", ")
	if c.MoreNames > 0 {
		list += fmt.Sprintf(" and %d more", c.MoreNames)
	}
	return list
}
