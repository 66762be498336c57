package caddyplugin

import (
	"net/http"
	"time"

	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
)

type cosignatureJSON struct {
	Committee string     `json:"committee"`
	Signers   []string   `json:"signers,omitempty"`
	Signed    time.Time  `json:"signed,omitzero"`
	Expires   time.Time  `json:"expires,omitzero"`
	Error     string     `json:"error,omitempty"`
	Vetoes    []vetoJSON `json:"vetoes,omitempty"`
}

type vetoJSON struct {
	Cosigner string `json:"cosigner"`
	Code     string `json:"code"`
	Reason   string `json:"reason"`
}

type committeeJSON struct {
	Committee string       `json:"committee"`
	Threshold int          `json:"threshold"`
	Error     string       `json:"error,omitempty"`
	Members   []memberJSON `json:"members"`
}

type memberJSON struct {
	Name  string              `json:"name"`
	URL   string              `json:"url"`
	State stapler.MemberState `json:"state"`
	Error string              `json:"error,omitempty"`
}

func listCommittees(w http.ResponseWriter, r *http.Request) error {
	app, err := runningApp(r, http.MethodGet)
	if err != nil {
		return err
	}
	list := []committeeJSON{}
	for _, status := range app.stapler.Committees() {
		list = append(list, describeCommittee(status))
	}
	return writeList(w, list)
}

func describeCommittee(status stapler.CommitteeStatus) committeeJSON {
	out := committeeJSON{Committee: committeeName(status.Committee), Threshold: status.Committee.Threshold(), Error: errorText(status.Err)}
	for _, m := range status.Members {
		out.Members = append(out.Members, memberJSON{Name: m.Member.Name(), URL: m.Member.URL(), State: m.State, Error: errorText(m.Err)})
	}
	return out
}

func describeCosignature(c stapler.Cosignature) cosignatureJSON {
	out := cosignatureJSON{Committee: committeeName(c.Committee), Signed: c.Signed, Expires: c.Expiry, Error: errorText(c.Err)}
	for _, signer := range c.Signers {
		out.Signers = append(out.Signers, signer.Name())
	}
	for _, veto := range c.Vetoes {
		out.Vetoes = append(out.Vetoes, vetoJSON{Cosigner: veto.Member.Name(), Code: veto.Code, Reason: veto.Reason})
	}
	return out
}

// committeeName is what the admin API, the events and the metrics call a committee.
func committeeName(c *proof.Committee) string { return c.ID().Hint().String() }
