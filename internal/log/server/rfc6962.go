package server

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/serving"
)

// ctRoutes are the routes of RFC 6962 that read the log.
type ctRoutes struct{ log *ctlog.Log }

func (h ctRoutes) sth(r *serving.Request) (out *api.STH, err error) {
	err = r.Work(func() error {
		head, signature, err := h.log.TreeHead()
		out = &api.STH{Size: head.Size, Timestamp: uint64(head.Time.UnixMilli()), Root: head.ChronRoot[:], Signature: signature}
		return err
	})
	return out, err
}

// checkpoint writes the tree head as c2sp.org/static-ct-api has it signed, with no extension line.
func (h ctRoutes) checkpoint(w http.ResponseWriter, r *serving.Request) error {
	sth, err := h.sth(r)
	if err != nil {
		return err
	}
	id := h.log.Identity().ID()
	_, origin, _ := strings.Cut(h.log.Identity().URL(), "://")
	keyID := sha256.Sum256(slices.Concat([]byte(origin+"\n\x05"), id[:]))
	signature := append(binary.BigEndian.AppendUint64(keyID[:4], sth.Timestamp), sth.Signature...)
	encode := base64.StdEncoding.EncodeToString
	note := fmt.Appendf(nil, "%s\n%d\n%s\n\n— %s %s\n", origin, sth.Size, encode(sth.Root), origin, encode(signature))
	serving.Send(w, http.StatusOK, "text/plain; charset=utf-8", note)
	return nil
}

func (h ctRoutes) consistency(r *serving.Request) (*api.Consistency, error) {
	sizes, err := numbers(r, "first", "second")
	if err != nil {
		return nil, err
	}
	path, err := h.log.ProveExtension(sizes[0], sizes[1])
	return &api.Consistency{Consistency: api.FormatHashes(path)}, err
}

func (h ctRoutes) proofByHash(r *serving.Request) (*api.ProofByHash, error) {
	size, err := numbers(r, "tree_size")
	if err != nil {
		return nil, err
	}
	// Clients often leave "+" unescaped.
	hash, err := base64.StdEncoding.DecodeString(strings.ReplaceAll(r.URL.Query().Get("hash"), " ", "+"))
	if err != nil || len(hash) != sha256.Size {
		return nil, refusal.Errorf(refusal.Malformed, `parameter "hash" must be 32 bytes in base64`)
	}
	index, err := h.log.FindLeaf([32]byte(hash))
	if err != nil {
		return nil, err
	}
	path, err := h.log.ProveInclusion(index, size[0])
	return &api.ProofByHash{Index: index, AuditPath: api.FormatHashes(path)}, err
}

func (h ctRoutes) entries(r *serving.Request) (*api.Entries, error) {
	bounds, err := numbers(r, "start", "end")
	if err != nil {
		return nil, err
	}
	if bounds[0] > bounds[1] {
		return nil, refusal.Errorf(refusal.Malformed, "start is after end")
	}
	return h.readEntries(r, bounds[0], int(min(bounds[1]-bounds[0]+1, api.MaxPage)))
}

// readEntries stops early once the answer is long enough, as RFC 6962, section 4.6, allows.
func (h ctRoutes) readEntries(r *serving.Request, start uint64, n int) (*api.Entries, error) {
	const step, enough = 32, 2 << 20
	out := new(api.Entries)
	return out, r.Work(func() error {
		for length := 0; len(out.Entries) < n; {
			entries, err := h.log.Entries(r.Context(), start+uint64(len(out.Entries)), min(step, n-len(out.Entries)))
			if refusal.CodeOf(err) == refusal.NotFound && len(out.Entries) > 0 {
				return nil
			}
			if err != nil {
				return err
			}
			for _, e := range entries {
				extra, err := e.Extra.Bytes()
				if err != nil {
					return err
				}
				out.Entries = append(out.Entries, api.Entry{Leaf: e.LeafBytes, Extra: extra})
				length += len(e.LeafBytes) + len(extra)
				if length >= enough {
					return nil
				}
			}
		}
		return nil
	})
}

func (h ctRoutes) entryAndProof(r *serving.Request) (*api.EntryAndProof, error) {
	args, err := numbers(r, "leaf_index", "tree_size")
	if err != nil {
		return nil, err
	}
	path, err := h.log.ProveInclusion(args[0], args[1])
	if err != nil {
		return nil, err
	}
	page, err := h.readEntries(r, args[0], 1)
	if err != nil {
		return nil, err
	}
	return &api.EntryAndProof{Entry: page.Entries[0], AuditPath: api.FormatHashes(path)}, nil
}
