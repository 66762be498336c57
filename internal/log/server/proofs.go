package server

import (
	"encoding/base64"
	"net/http"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/proof"
)

func (s *Server) head(*request) (*api.Head, error) {
	head, err := s.Log.Head()
	return &api.Head{Head: head.Bytes()}, err
}

func (s *Server) present(r *request) (*api.Head, error) {
	in, err := readJSON[api.Head](r)
	if err != nil {
		return nil, err
	}
	head, err := proof.ParseSignedHead(in.Head)
	if err != nil {
		return nil, refusal.Errorf(refusal.Malformed, "%v", err)
	}
	if err := s.Log.Present(r.Context(), head); err != nil {
		return nil, err
	}
	return s.head(r)
}

func (s *Server) proofs(r *request) (*api.Proofs, error) {
	in, err := readJSON[api.ProofsRequest](r)
	if err != nil {
		return nil, err
	}
	if len(in.IDs) > api.MaxBatch {
		return nil, refusal.Errorf(refusal.TooLarge, "the request names %d certificates; a batch holds %d", len(in.IDs), api.MaxBatch)
	}
	s.Log.Refresh(r.Context())
	return s.prove(r, in.IDs)
}

func (s *Server) prove(r *request, ids []proof.CertID) (*api.Proofs, error) {
	out := &api.Proofs{Proofs: make([]api.CertProof, len(ids))}
	return out, r.work(func() error {
		head, proofs, err := s.Log.Prove(ids)
		out.Head = head.Bytes()
		for i, p := range proofs {
			if out.Proofs[i].Presence = p.Presence; p.Currency != nil {
				out.Proofs[i].Currency = p.Currency[:]
			}
		}
		return err
	})
}

func parseID(text string) (id proof.CertID, err error) {
	if err := id.UnmarshalText([]byte(text)); err != nil {
		return id, refusal.Errorf(refusal.Malformed, `parameter "id": %v`, err)
	}
	return id, nil
}

func (s *Server) proveAbsence(r *request) (out *api.Absence, err error) {
	id, err := parseID(r.URL.Query().Get("id"))
	if err != nil {
		return nil, err
	}
	err = r.work(func() error {
		head, absence, err := s.Log.ProveAbsence(id)
		out = &api.Absence{Head: head.Bytes(), Absence: absence[:]}
		return err
	})
	return out, err
}

func (s *Server) lookup(r *request) (out *api.Lookup, err error) {
	query := r.URL.Query()
	name, err := names.Parse(query.Get("name"))
	if err != nil {
		return nil, refusal.Errorf(refusal.Malformed, `parameter "name": %v`, err)
	}
	var id proof.CertID
	if query.Has("id") {
		if id, err = parseID(query.Get("id")); err != nil {
			return nil, err
		}
	}
	after, err := base64.RawURLEncoding.DecodeString(query.Get("after"))
	if err != nil {
		return nil, refusal.Errorf(refusal.Malformed, `parameter "after" must be in unpadded base64url`)
	}
	err = r.work(func() error {
		head, listing, err := s.Log.List(searchtree.Range{Prefix: name.Select(query.Get("subdomains") == "true", id), After: after}, api.MaxPage)
		out = &api.Lookup{Head: head.Bytes(), Listing: listing}
		return err
	})
	return out, err
}

func (s *Server) leaves(r *request) (*api.Leaves, error) {
	size, err := r.numbers("tree_size")
	if err != nil {
		return nil, err
	}
	indexes := r.URL.Query()["index"]
	if len(indexes) > api.MaxLeaves {
		return nil, refusal.Errorf(refusal.TooLarge, "the request names %d leaves; the limit is %d", len(indexes), api.MaxLeaves)
	}
	out := &api.Leaves{Leaves: make([]api.ProvenLeaf, len(indexes))}
	return out, r.work(func() error {
		for i, text := range indexes {
			index, err := parseNumber("index", text)
			if err != nil {
				return err
			}
			path, err := s.Log.ProveInclusion(index, size[0])
			if err != nil {
				return err
			}
			entries, err := s.Log.Entries(r.Context(), index, 1)
			if err != nil {
				return err
			}
			out.Leaves[i] = api.ProvenLeaf{Leaf: entries[0].LeafBytes, AuditPath: api.FormatHashes(path)}
		}
		return nil
	})
}

func (s *Server) recent(w http.ResponseWriter, _ *request) error {
	list, err := s.Log.RecentRevocations()
	if err == nil {
		send(w, http.StatusOK, "application/octet-stream", list)
	}
	return err
}
