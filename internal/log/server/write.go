package server

import (
	"strings"

	"github.com/ctstaple/ctstaple/internal/log/admission"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/serving"
	"github.com/ctstaple/ctstaple/proof"
)

// writeRoutes take certificates and their holders' revocations.
type writeRoutes struct {
	gate   admission.Gate
	proofs proofRoutes
}

func (h writeRoutes) addChain(r *serving.Request) (*entry.SCT, error) {
	ders, err := readChain(r)
	if err != nil {
		return nil, err
	}
	precert := strings.HasSuffix(r.Pattern, api.PathAddPreChain)
	return h.gate.Submit(r.Context(), ders, precert, r.Work)
}

func (h writeRoutes) revoke(r *serving.Request) (*api.Proofs, error) {
	in, err := serving.ReadJSON[api.Revoke](r)
	if err != nil {
		return nil, err
	}
	request, err := proof.ParseRevocationRequest(in.Request)
	if err != nil {
		return nil, refusal.Errorf(refusal.Malformed, "%v", err)
	}
	if err := h.gate.Revoke(r.Context(), in.Chain, request, r.Work); err != nil {
		return nil, err
	}
	return h.proofs.prove(r, []proof.CertID{request.ID})
}
