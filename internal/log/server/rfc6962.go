package server

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

func (s *Server) addChain(r *request) (*entry.SCT, error) {
	in, err := readJSON[api.AddChain](r)
	if err != nil {
		return nil, err
	}
	c, err := s.buildChain(r, in.Chain)
	if err != nil {
		return nil, err
	}
	if precert := entry.IsPrecert(c[0]); precert != strings.HasSuffix(r.Pattern, api.PathAddPreChain) {
		return nil, refusal.Errorf(refusal.Malformed, "add-pre-chain is for precertificates and add-chain for certificates")
	}
	if err := c.CheckUnexpired(s.Log.Now()); err != nil {
		return nil, err
	}
	if err := s.CRLs.Admit(r.Context(), c); err != nil {
		return nil, err
	}
	// A write that is queued goes ahead without its sender, and Confirm must come after it.
	sct, err := s.Log.Submit(context.WithoutCancel(r.Context()), c)
	return sct, cmp.Or(s.CRLs.Confirm(r.Context(), c), err)
}

func (s *Server) buildChain(r *request, ders [][]byte) (c chain.Chain, err error) {
	err = r.work(func() (err error) {
		c, err = s.Roots().Build(ders, s.Log.Now())
		return err
	})
	return c, err
}

func (s *Server) sth(r *request) (out *api.STH, err error) {
	err = r.work(func() error {
		head, signature, err := s.Log.TreeHead()
		out = &api.STH{Size: head.Size, Timestamp: uint64(head.Time.UnixMilli()), Root: head.ChronRoot[:], Signature: signature}
		return err
	})
	return out, err
}

// checkpoint writes the tree head as c2sp.org/static-ct-api has it signed, with no extension line.
func (s *Server) checkpoint(w http.ResponseWriter, r *request) error {
	sth, err := s.sth(r)
	if err != nil {
		return err
	}
	id := s.Log.Identity().ID()
	_, origin, _ := strings.Cut(s.Log.Identity().URL(), "://")
	keyID := sha256.Sum256(slices.Concat([]byte(origin+"\n\x05"), id[:]))
	signature := append(binary.BigEndian.AppendUint64(keyID[:4], sth.Timestamp), sth.Signature...)
	encode := base64.StdEncoding.EncodeToString
	note := fmt.Appendf(nil, "%s\n%d\n%s\n\n— %s %s\n", origin, sth.Size, encode(sth.Root), origin, encode(signature))
	send(w, http.StatusOK, "text/plain; charset=utf-8", note)
	return nil
}

func (s *Server) consistency(r *request) (*api.Consistency, error) {
	sizes, err := r.numbers("first", "second")
	if err != nil {
		return nil, err
	}
	path, err := s.Log.ProveExtension(sizes[0], sizes[1])
	return &api.Consistency{Consistency: api.FormatHashes(path)}, err
}

func (s *Server) proofByHash(r *request) (*api.ProofByHash, error) {
	size, err := r.numbers("tree_size")
	if err != nil {
		return nil, err
	}
	// Clients often leave "+" unescaped.
	hash, err := base64.StdEncoding.DecodeString(strings.ReplaceAll(r.URL.Query().Get("hash"), " ", "+"))
	if err != nil || len(hash) != sha256.Size {
		return nil, refusal.Errorf(refusal.Malformed, `parameter "hash" must be 32 bytes in base64`)
	}
	index, err := s.Log.FindLeaf([32]byte(hash))
	if err != nil {
		return nil, err
	}
	path, err := s.Log.ProveInclusion(index, size[0])
	return &api.ProofByHash{Index: index, AuditPath: api.FormatHashes(path)}, err
}

func (s *Server) entries(r *request) (*api.Entries, error) {
	bounds, err := r.numbers("start", "end")
	if err != nil {
		return nil, err
	}
	if bounds[0] > bounds[1] {
		return nil, refusal.Errorf(refusal.Malformed, "start is after end")
	}
	return s.readEntries(r, bounds[0], int(min(bounds[1]-bounds[0]+1, api.MaxPage)))
}

// readEntries stops early once the answer is long enough, as RFC 6962, section 4.6, allows.
func (s *Server) readEntries(r *request, start uint64, n int) (*api.Entries, error) {
	const step, enough = 32, 2 << 20
	out := new(api.Entries)
	return out, r.work(func() error {
		for length := 0; len(out.Entries) < n; {
			entries, err := s.Log.Entries(r.Context(), start+uint64(len(out.Entries)), min(step, n-len(out.Entries)))
			if refusal.CodeOf(err) == refusal.NotFound && len(out.Entries) > 0 {
				return nil
			} else if err != nil {
				return err
			}
			for _, e := range entries {
				extra, err := e.Extra.Bytes()
				if err != nil {
					return err
				}
				out.Entries = append(out.Entries, api.Entry{Leaf: e.LeafBytes, Extra: extra})
				if length += len(e.LeafBytes) + len(extra); length >= enough {
					return nil
				}
			}
		}
		return nil
	})
}

func (s *Server) entryAndProof(r *request) (*api.EntryAndProof, error) {
	args, err := r.numbers("leaf_index", "tree_size")
	if err != nil {
		return nil, err
	}
	path, err := s.Log.ProveInclusion(args[0], args[1])
	if err != nil {
		return nil, err
	}
	page, err := s.readEntries(r, args[0], 1)
	if err != nil {
		return nil, err
	}
	return &api.EntryAndProof{Entry: page.Entries[0], AuditPath: api.FormatHashes(path)}, nil
}

// roots encodes each set of roots once: it can be a megabyte, and every stapler asks for it.
func (s *Server) roots() handler {
	var mu sync.Mutex
	var encodedFor *chain.Roots
	var encoded []byte
	current := func() (_ []byte, err error) {
		mu.Lock()
		defer mu.Unlock()
		if roots := s.Roots(); roots != encodedFor {
			if encoded, err = json.Marshal(api.Roots{Certificates: chain.Chain(roots.Certificates()).Raw()}); err == nil {
				encodedFor = roots
			}
		}
		return encoded, err
	}
	return func(w http.ResponseWriter, _ *request) error {
		body, err := current()
		if err == nil {
			send(w, http.StatusOK, "application/json", body)
		}
		return err
	}
}
