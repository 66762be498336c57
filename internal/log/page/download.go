package page

import (
	"context"
	"net/url"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// A File is a download, in PEM. Its name is plain ASCII, with nothing from the certificate in it.
type File struct {
	Name string
	PEM  []byte
}

// IsDownload reports whether a query is for Download, and not for Render.
func IsDownload(query url.Values) bool { return query.Has("download") }

// Download returns a certificate, alone or with the chain by which it was admitted.
func (p *Page) Download(ctx context.Context, query url.Values) (File, error) {
	id, indexes, err := p.entriesOf(query.Get("id"))
	if err != nil {
		return File{}, err
	}
	var offered ctlog.Entry
	for _, index := range indexes {
		entries, err := p.log.Entries(ctx, index, 1)
		if err != nil {
			return File{}, err
		}
		if isPreferred(entries[0], offered) {
			offered = entries[0]
		}
	}

	chain := offered.Extra.Chain(offered.Leaf)
	name := id.String()[:16]
	switch query.Get("download") {
	case "certificate":
		return File{Name: name + ".pem", PEM: certfile.EncodeChain(chain[:1])}, nil
	case "chain":
		return File{Name: name + "-chain.pem", PEM: certfile.EncodeChain(chain)}, nil
	}
	return File{}, refusal.Errorf(refusal.Malformed, `parameter "download" must be "certificate" or "chain"`)
}
