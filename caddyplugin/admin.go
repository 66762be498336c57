package caddyplugin

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
)

// adminAPI serves the state of each certificate and committee, and takes the operator's word to try again.
type adminAPI struct{}

type certificateJSON struct {
	Names    []string     `json:"names"`
	ID       proof.CertID `json:"id,omitzero"`
	NotAfter time.Time    `json:"not_after,omitzero"`
	State    string       `json:"state"`
	Staples  []stapleJSON `json:"staples"`

	Cosignatures []cosignatureJSON `json:"cosignatures,omitempty"`
	ReplaceError string            `json:"replace_error,omitempty"`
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
	return []caddy.AdminRoute{
		{Pattern: "/ctstaple/certificates", Handler: caddy.AdminHandlerFunc(listCertificates)},
		{Pattern: "/ctstaple/committees", Handler: caddy.AdminHandlerFunc(listCommittees)},
		{Pattern: "/ctstaple/retry", Handler: caddy.AdminHandlerFunc(retry)},
	}
}

// runningApp looks the app up at each request. The API cannot keep its own, because Caddy leaves the
// admin endpoint of a rejected configuration in place.
func runningApp(r *http.Request, method string) (*App, error) {
	if r.Method != method {
		return nil, caddy.APIError{HTTPStatus: http.StatusMethodNotAllowed, Err: fmt.Errorf("only %s is allowed", method)}
	}
	app, err := appOf(caddy.ActiveContext())
	if err != nil {
		return nil, caddy.APIError{HTTPStatus: http.StatusNotFound, Err: err}
	}
	return app, nil
}

func listCertificates(w http.ResponseWriter, r *http.Request) error {
	app, err := runningApp(r, http.MethodGet)
	if err != nil {
		return err
	}
	return writeCertificates(w, app)
}

// retry asks the logs and replaces revoked certificates now, and answers when that is done.
func retry(w http.ResponseWriter, r *http.Request) error {
	app, err := runningApp(r, http.MethodPost)
	if err != nil {
		return err
	}
	// An order is seen through even if the operator stops waiting for it.
	if err := app.stapler.Retry(context.WithoutCancel(r.Context())); err != nil {
		return caddy.APIError{HTTPStatus: http.StatusBadGateway, Err: err}
	}
	return writeCertificates(w, app)
}

func writeCertificates(w http.ResponseWriter, app *App) error {
	list := []certificateJSON{}
	for _, status := range app.stapler.Certificates() {
		list = append(list, describe(status))
	}
	return writeList(w, list)
}

func writeList[T certificateJSON | committeeJSON](w http.ResponseWriter, list []T) error {
	w.Header().Set("Content-Type", "application/json")
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(list)
}

func describe(status stapler.Status) certificateJSON {
	out := certificateJSON{Names: status.Names, ID: status.ID, State: status.State.String(), ReplaceError: errorText(status.ReplaceErr)}
	if status.Leaf != nil {
		out.NotAfter = status.Leaf.NotAfter
	}
	for _, s := range status.Staples {
		out.Staples = append(out.Staples, stapleJSON{Log: s.Log.URL(), Signed: s.Signed, Expires: s.Expiry, Error: errorText(s.Err)})
	}
	for _, c := range status.Cosignatures {
		out.Cosignatures = append(out.Cosignatures, describeCosignature(c))
	}
	return out
}

func errorText(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

var _ caddy.AdminRouter = adminAPI{}
