package server

import (
	"encoding/hex"
	"io"
	"net/http"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

const blobTimeout = 10 * time.Minute

func (s *Server) revoke(r *request) (*api.Proofs, error) {
	in, err := readJSON[api.Revoke](r)
	if err != nil {
		return nil, err
	}
	request, err := proof.ParseRevocationRequest(in.Request)
	if err != nil {
		return nil, refusal.Errorf(refusal.Malformed, "%v", err)
	}
	c, err := s.chainToRevoke(r, request.ID, in.Chain)
	if err != nil {
		return nil, err
	}
	if err := s.Log.Revoke(r.Context(), c, request); err != nil {
		return nil, err
	}
	return s.prove(r, []proof.CertID{request.ID})
}

// chainToRevoke falls back on the log's own chain: a certificate stays current when its root is
// dropped, so it must stay revocable.
func (s *Server) chainToRevoke(r *request, id proof.CertID, offered [][]byte) (chain.Chain, error) {
	c, err := s.buildChain(r, offered)
	if code := refusal.CodeOf(err); len(offered) > 0 && code != refusal.UnknownRoot && code != refusal.BadChain {
		return c, err
	}
	s.Log.Refresh(r.Context())
	if history := s.Log.History(id); len(history) > 0 {
		return s.Log.Chain(r.Context(), history[0])
	}
	return nil, err
}

func (s *Server) listRevocations(r *request) (*api.Revocations, error) {
	start, err := r.numbers("start")
	if err != nil {
		return nil, err
	}
	indexes, next, err := s.Log.Revocations(start[0], api.MaxPage)
	return &api.Revocations{Indexes: append([]uint64{}, indexes...), Next: next}, err
}

func (s *Server) blob(w http.ResponseWriter, r *request) error {
	digest, err := hex.DecodeString(r.PathValue("digest"))
	if err != nil || len(digest) != len(entry.Digest{}) {
		return refusal.Errorf(refusal.Malformed, "a blob is named by 64 hexadecimal digits")
	}
	blob, err := s.Log.Blob(r.Context(), entry.Digest(digest))
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Cache-Control", "public, max-age=31536000, immutable")
	buf, end := make([]byte, 256<<10), time.Now().Add(blobTimeout)
	for time.Now().Before(end) {
		n, err := blob.Read(buf)
		if err == io.EOF {
			return nil
		}
		_ = r.control.SetWriteDeadline(time.Now().Add(writeTimeout)) // not every ResponseWriter can
		if _, failed := w.Write(buf[:n]); failed != nil || err != nil {
			break
		}
	}
	panic(http.ErrAbortHandler) // how net/http is told not to pass off a part as the whole
}
