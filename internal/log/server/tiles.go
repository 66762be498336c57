package server

import (
	"crypto/sha256"
	"encoding/hex"
	"net/http"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/protocol/tile"
	"github.com/ctstaple/ctstaple/internal/serving"
)

const tileType = "application/octet-stream"

// tileRoutes are the routes of c2sp.org/static-ct-api whose answers never change.
type tileRoutes struct{ log *ctlog.Log }

// allowCaching lets any cache keep the answer for good. Call it only when no refusal can follow.
func allowCaching(w http.ResponseWriter) {
	w.Header().Set("Cache-Control", "public, max-age=31536000, immutable")
}

// parseTile reads the path of a request for a data tile, or for a hash tile.
func parseTile(r *serving.Request, data bool) (tile.Tile, error) {
	t, err := tile.ParsePath(r.URL.Path)
	if err != nil {
		return t, refusal.Errorf(refusal.NotFound, "%v", err)
	}
	if data != (t.Level == tile.DataLevel) { // an escaped slash leads a path to the other route
		return t, refusal.Errorf(refusal.NotFound, "a tile's path has no escaped slashes")
	}
	return t, nil
}

func (h tileRoutes) hashes(w http.ResponseWriter, r *serving.Request) error {
	t, err := parseTile(r, false)
	if err != nil {
		return err
	}
	var hashes []byte
	err = r.Work(func() (err error) {
		hashes, err = h.log.HashTile(t)
		return err
	})
	if err != nil {
		return err
	}
	allowCaching(w)
	serving.Send(w, http.StatusOK, tileType, hashes)
	return nil
}

func (h tileRoutes) issuer(w http.ResponseWriter, r *serving.Request) error {
	name := r.PathValue("fingerprint")
	digest, err := hex.DecodeString(name)
	if err != nil || len(digest) != sha256.Size || hex.EncodeToString(digest) != name {
		return refusal.Errorf(refusal.NotFound, "an issuer is named by 64 hexadecimal digits in lower case")
	}
	var der []byte
	err = r.Work(func() (err error) {
		der, err = h.log.Issuer(r.Context(), entry.Digest(digest))
		return err
	})
	if err != nil {
		return err
	}
	allowCaching(w)
	serving.Send(w, http.StatusOK, "application/pkix-cert", der)
	return nil
}
