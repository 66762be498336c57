package server

import (
	"encoding/json"
	"net/http"
	"sync"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/serving"
)

// A rootsRoute encodes each set of roots once: it can be a megabyte, and every stapler asks for it.
type rootsRoute struct {
	roots func() *chain.Roots

	mu         sync.Mutex // guards what follows
	encodedFor *chain.Roots
	encoded    []byte
}

func (h *rootsRoute) get(w http.ResponseWriter, _ *serving.Request) error {
	body, err := h.body()
	if err != nil {
		return err
	}
	serving.Send(w, http.StatusOK, "application/json", body)
	return nil
}

func (h *rootsRoute) body() ([]byte, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	roots := h.roots()
	if roots == h.encodedFor {
		return h.encoded, nil
	}

	encoded, err := json.Marshal(api.Roots{Certificates: chain.Chain(roots.Certificates()).Raw()})
	if err != nil {
		return nil, err
	}
	h.encodedFor = roots
	h.encoded = encoded
	return encoded, nil
}
