// Package page renders a log's web page: its state, how to use it, and a search by name,
// serial number or fingerprint.
//
// The page proves nothing. It has no script and no outside asset, and its links to itself are all
// queries, so it works below any path.
package page

import (
	"bytes"
	"context"
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"html/template"
	"net/url"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

//go:embed page.html
var source string

//go:embed page.css
var style string

// CRLs is what the page shows of the log's CRL watcher.
type CRLs interface {
	Health(context.Context) (*api.CRLHealth, error)
	Coverage(context.Context, proof.CertID) (*api.Coverage, error)
}

// A Page renders one log.
type Page struct {
	log      *ctlog.Log
	crls     CRLs
	template *template.Template
}

// New returns the page of log.
func New(log *ctlog.Log, crls CRLs) *Page {
	funcs := template.FuncMap{
		"style": func() template.CSS { return template.CSS(style) },
		"count": count,
		"stamp": func(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") },
		"day":   func(t time.Time) string { return t.UTC().Format(time.DateOnly) },
		"age":   func(t time.Time) time.Duration { return max(0, log.Now().Sub(t)).Round(time.Second) },
	}
	return &Page{log: log, crls: crls, template: template.Must(template.New("").Funcs(funcs).Parse(source))}
}

// ContentSecurityPolicy allows the page's own style sheet and search form, and nothing else.
func ContentSecurityPolicy() string {
	digest := sha256.Sum256([]byte(style))
	return "default-src 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(digest[:]) +
		"'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
}

// A view has at most one of Problem, Overview, Results and History.
type view struct {
	Log        *proof.Log
	Query      string
	Subdomains bool

	Problem  string
	Overview *overview
	Results  *results
	History  *history
}

type overview struct {
	ctlog.Stats
	Entries int
	Signing bool
	Chart   *chart
	CRLs    *api.CRLHealth
	LogJSON string
	LogLink string // to log.json
}

// Render returns the page that a query asks for. If that is refused, it returns a page that says
// why, with the refusal's code.
func (p *Page) Render(ctx context.Context, query url.Values) (html []byte, code refusal.Code, err error) {
	v := view{Log: p.log.Identity(), Query: query.Get("name"), Subdomains: query.Has("subdomains") || !query.Has("name")}
	switch {
	case query.Has("id"):
		v.History, err = p.history(ctx, query.Get("id"))
	case v.Query != "":
		v.Results, err = p.search(ctx, v.Query, v.Subdomains, query)
	default:
		v.Overview, err = p.overview(ctx)
	}
	if unavailable := p.log.Available(); unavailable != nil { // "not found" would be untrue
		v = view{Log: v.Log, Query: v.Query, Subdomains: v.Subdomains}
		err = unavailable
	}

	code = refusal.CodeOf(err)
	if code != "" {
		v.Problem = err.Error()
	} else if err != nil {
		return nil, "", err
	}

	var b bytes.Buffer
	err = p.template.Execute(&b, v)
	return b.Bytes(), code, err
}

func (p *Page) overview(ctx context.Context) (*overview, error) {
	description, err := json.MarshalIndent(p.log.Identity(), "", "  ")
	if err != nil {
		return nil, err
	}
	o := &overview{Stats: p.log.Stats(), Signing: p.log.Ready() == nil, LogJSON: string(description)}
	o.LogLink = logLink(p.log.Identity())
	o.Entries = int(o.Size)
	o.Chart = newChart(p.log.SizeAt, p.log.Now())
	o.CRLs, _ = p.crls.Health(ctx) // left out if the store cannot be reached
	return o, nil
}

// logLink starts at the root if the log's URL has a path. A proxy that strips the path hides whether
// the browser's address ends in a slash, and a relative link depends on that.
func logLink(log *proof.Log) string {
	u, err := url.Parse(log.URL())
	if err != nil || u.Path == "" {
		return "log.json"
	}
	return u.EscapedPath() + "/log.json"
}

// count groups digits in threes.
func count(n int) string {
	if n < 1000 {
		return fmt.Sprint(n)
	}
	return fmt.Sprintf("%s,%03d", count(n/1000), n%1000)
}
