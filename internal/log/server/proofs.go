package server

import (
	"encoding/base64"
	"net/url"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/serving"
	"github.com/ctstaple/ctstaple/proof"
)

// proofRoutes serve heads and the proofs under them.
type proofRoutes struct{ log *ctlog.Log }

func (h proofRoutes) identity(*serving.Request) (*proof.Log, error) { return h.log.Identity(), nil }

func (h proofRoutes) head(*serving.Request) (*api.Head, error) {
	head, err := h.log.Head()
	return &api.Head{Head: head.Bytes()}, err
}

func (h proofRoutes) present(r *serving.Request) (*api.Head, error) {
	in, err := serving.ReadJSON[api.Head](r)
	if err != nil {
		return nil, err
	}
	head, err := proof.ParseSignedHead(in.Head)
	if err != nil {
		return nil, refusal.Errorf(refusal.Malformed, "%v", err)
	}
	if err := h.log.Present(r.Context(), head); err != nil {
		return nil, err
	}
	return h.head(r)
}

func (h proofRoutes) proofs(r *serving.Request) (*api.Proofs, error) {
	in, err := serving.ReadJSON[api.ProofsRequest](r)
	if err != nil {
		return nil, err
	}
	if len(in.IDs) > api.MaxBatch {
		return nil, refusal.Errorf(refusal.TooLarge, "the request names %d certificates; a batch holds %d", len(in.IDs), api.MaxBatch)
	}
	h.log.Refresh(r.Context())
	return h.prove(r, in.IDs)
}

func (h proofRoutes) prove(r *serving.Request, ids []proof.CertID) (*api.Proofs, error) {
	out := &api.Proofs{Proofs: make([]api.CertProof, len(ids))}
	return out, r.Work(func() error {
		head, proofs, err := h.log.Prove(ids)
		out.Head = head.Bytes()
		for i, p := range proofs {
			out.Proofs[i].Presence = p.Presence
			if p.Currency != nil {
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

func (h proofRoutes) proveAbsence(r *serving.Request) (out *api.Absence, err error) {
	id, err := parseID(r.URL.Query().Get("id"))
	if err != nil {
		return nil, err
	}
	err = r.Work(func() error {
		head, absence, err := h.log.ProveAbsence(id)
		out = &api.Absence{Head: head.Bytes(), Absence: absence[:]}
		return err
	})
	return out, err
}

func (h proofRoutes) lookup(r *serving.Request) (out *api.Lookup, err error) {
	query := r.URL.Query()
	prefix, err := lookupPrefix(query)
	if err != nil {
		return nil, err
	}
	after, err := parseKey(query, "after")
	if err != nil {
		return nil, err
	}
	err = r.Work(func() error {
		head, listing, err := h.log.List(searchtree.Range{Prefix: prefix, After: after}, api.MaxPage)
		out = &api.Lookup{Head: head.Bytes(), Listing: listing}
		return err
	})
	return out, err
}

// lookupPrefix returns what the keys that a lookup asks for start with.
func lookupPrefix(query url.Values) ([]byte, error) {
	if query.Has("prefix") {
		return parseKey(query, "prefix")
	}
	name, err := names.Parse(query.Get("name"))
	if err != nil {
		return nil, refusal.Errorf(refusal.Malformed, `parameter "name": %v`, err)
	}
	var id proof.CertID
	if query.Has("id") {
		id, err = parseID(query.Get("id"))
	}
	return name.Select(query.Get("subdomains") == "true", id), err
}

func parseKey(query url.Values, parameter string) ([]byte, error) {
	key, err := base64.RawURLEncoding.DecodeString(query.Get(parameter))
	if err != nil {
		return nil, refusal.Errorf(refusal.Malformed, "parameter %q must be in unpadded base64url", parameter)
	}
	return key, nil
}

func (h proofRoutes) leaves(r *serving.Request) (*api.Leaves, error) {
	size, err := numbers(r, "tree_size")
	if err != nil {
		return nil, err
	}
	indexes := r.URL.Query()["index"]
	if len(indexes) > api.MaxLeaves {
		return nil, refusal.Errorf(refusal.TooLarge, "the request names %d leaves; the limit is %d", len(indexes), api.MaxLeaves)
	}
	out := &api.Leaves{Leaves: make([]api.ProvenLeaf, len(indexes))}
	return out, r.Work(func() error {
		for i, text := range indexes {
			index, err := parseNumber("index", text)
			if err != nil {
				return err
			}
			path, err := h.log.ProveInclusion(index, size[0])
			if err != nil {
				return err
			}
			entries, err := h.log.Entries(r.Context(), index, 1)
			if err != nil {
				return err
			}
			out.Leaves[i] = api.ProvenLeaf{Leaf: entries[0].LeafBytes, AuditPath: api.FormatHashes(path)}
		}
		return nil
	})
}
