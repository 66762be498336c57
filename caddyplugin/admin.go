package caddyplugin

import (
	"encoding/json"
	"errors"
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
)

// adminAPI serves each certificate's state.
type adminAPI struct{}

type certificateJSON struct {
	Names    []string     `json:"names"`
	ID       proof.CertID `json:"id,omitzero"`
	NotAfter time.Time    `json:"not_after,omitzero"`
	State    string       `json:"state"`
	Staples  []stapleJSON `json:"staples"`
}

type stapleJSON struct {
	Log     string    `json:"log"`
	Signed  time.Time `json:"signed,omitzero"`
	Expires time.Time `json:"expires,omitzero"`
	Error   string    `json:"error,omitempty"`
}

// CaddyModule returns the Caddy module information.
func (adminAPI) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "admin.api." + appName, New: func() caddy.Module { return new(adminAPI) }}
}

// Routes implements caddy.AdminRouter.
func (adminAPI) Routes() []caddy.AdminRoute {
	return []caddy.AdminRoute{{Pattern: "/ctstaple/certificates", Handler: caddy.AdminHandlerFunc(listCertificates)}}
}

// listCertificates looks up the running app at each request. It cannot keep its own, because Caddy
// leaves the admin endpoint of a rejected configuration in place.
func listCertificates(w http.ResponseWriter, r *http.Request) error {
	if r.Method != http.MethodGet {
		return caddy.APIError{HTTPStatus: http.StatusMethodNotAllowed, Err: errors.New("only GET is allowed")}
	}
	app, err := appOf(caddy.ActiveContext())
	if err != nil {
		return caddy.APIError{HTTPStatus: http.StatusNotFound, Err: err}
	}

	list := []certificateJSON{}
	for _, status := range app.stapler.Certificates() {
		list = append(list, describe(status))
	}
	w.Header().Set("Content-Type", "application/json")
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(list)
}

func describe(status stapler.Status) certificateJSON {
	out := certificateJSON{Names: status.Names, ID: status.ID, State: status.State.String()}
	if status.Leaf != nil {
		out.NotAfter = status.Leaf.NotAfter
	}
	for _, s := range status.Staples {
		staple := stapleJSON{Log: s.Log.URL(), Signed: s.Signed, Expires: s.Expiry}
		if s.Err != nil {
			staple.Error = s.Err.Error()
		}
		out.Staples = append(out.Staples, staple)
	}
	return out
}

var _ caddy.AdminRouter = adminAPI{}
