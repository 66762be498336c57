package monitor

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/scheme/tbs"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	// maxClaimBytes bounds the gossip that waits for a poll, and again what a poll leaves over.
	maxClaimBytes = 8 << 20
	claimOverhead = 512

	// maxFailures is how many claims in one poll may wait in vain for the log.
	maxFailures = 3

	peerTimeout = 10 * time.Second
)

// errNotYet means that a claim is about entries that the monitor has yet to be shown.
var errNotYet = errors.New("the log has not shown that many entries")

// A claim is something that the log is known to have said: the half of an evidence file that the
// monitor's history may complete. With no Kind, it is just the head Other.
type claim struct {
	evidence.File
	Received time.Time `json:"received"`
}

func (c claim) size() int { return claimOverhead + len(c.TBS) + len(c.Promised) }

func (c claim) key() entry.Digest {
	return sha256.Sum256(slices.Concat(c.Other, c.Witness, c.Promised, c.IssuerKeyHash, c.TBS))
}

// An inbox holds claims between polls, each once.
type inbox struct {
	mu     sync.Mutex
	claims []claim
	seen   map[entry.Digest]bool
	size   int
}

// put reports false if the inbox is full.
func (in *inbox) put(c claim) bool {
	key := c.key()
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.seen[key] {
		return true
	}
	if in.size+c.size() > maxClaimBytes {
		return false
	}
	if in.seen == nil {
		in.seen = make(map[entry.Digest]bool)
	}
	in.claims, in.seen[key], in.size = append(in.claims, c), true, in.size+c.size()
	return true
}

// takeGossip moves the inbox into the state, and reports whether there was anything in it. While
// the state is full the inbox stays as it is, so that senders are told to wait.
func (m *Monitor) takeGossip() bool {
	size := 0
	for _, c := range m.Claims {
		size += c.size()
	}
	in := &m.inbox
	in.mu.Lock()
	defer in.mu.Unlock()
	if len(in.claims) == 0 || size >= maxClaimBytes {
		return false
	}
	m.Claims = append(m.Claims, in.claims...)
	in.claims, in.seen, in.size = nil, nil, 0
	return true
}

// exchange swaps heads with the peers. One that is away is no fault of the log's.
func (m *Monitor) exchange(ctx context.Context) {
	var out api.Gossip
	if m.head != nil {
		out.Heads = [][]byte{m.Head}
	}
	ctx, cancel := context.WithTimeout(ctx, peerTimeout)
	defer cancel()
	var wg sync.WaitGroup
	for _, peer := range m.cfg.Peers {
		wg.Go(func() {
			in, err := (&api.Client{URL: peer, HTTP: m.cfg.HTTP}).Gossip(ctx, out)
			if err == nil {
				err = m.hear(&Message{Gossip: api.Gossip{Heads: in.Heads[:min(len(in.Heads), api.MaxGossip)]}})
			}
			if err != nil {
				m.cfg.Logger.Warn("no exchange of heads", "peer", peer, "cause", err)
			}
		})
	}
	wg.Wait()
}

// judgeGossip settles the claims that can be settled, and keeps the others.
func (m *Monitor) judgeGossip(ctx context.Context) (failure error) {
	if m.takeGossip(); m.head == nil {
		return nil
	}
	var failed []claim
	m.Claims = slices.DeleteFunc(m.Claims, func(c claim) bool {
		if len(failed) == maxFailures || ctx.Err() != nil {
			return false
		}
		err := m.judge(ctx, c.File)
		if errors.Is(err, errNotYet) {
			return m.giveUp(c)
		} else if err != nil && !errors.Is(err, ErrMisbehaved) {
			failure, failed = fmt.Errorf("judging gossip: %w", err), append(failed, c)
		}
		return true
	})
	m.Claims = append(m.Claims, failed...) // last, so that they hold up no other for good
	return failure
}

// giveUp reports a claim that stays ahead of a log that answers and signs. Only one dated in the
// future can: any other is overtaken or contradicted by the next head.
func (m *Monitor) giveUp(c claim) bool {
	if m.head.Time().Sub(c.Received) <= m.cfg.StallAfter {
		return false
	}
	m.suspect("ahead/"+c.Received.Format(time.DateOnly), fmt.Sprintf(
		"gossip brought a head or an SCT that the log signed, and the log does not show the entries for it (%x%x)", c.Other, c.Signature))
	return true
}

func (m *Monitor) judge(ctx context.Context, f evidence.File) error {
	if f.Kind == evidence.BrokenSCT {
		return m.judgeSCT(ctx, f)
	}
	head, err := evidence.VerifyHead(m.cfg.Log, f.Other)
	if err != nil {
		return err
	}
	if err := m.compare(ctx, head); err != nil {
		return err
	}
	if head.Size() > m.head.Size() {
		return errNotYet
	} else if f.Kind == "" {
		return nil
	}
	return m.judgeWitness(ctx, f, head.Size())
}

func (m *Monitor) judgeSCT(ctx context.Context, f evidence.File) error {
	promised, err := entry.ParseLeaf(f.Promised)
	if err != nil {
		return err
	}
	if f.Head = m.Head; promised.Index < m.head.Size() {
		if f.Leaves, err = m.prove(ctx, promised.Index); err != nil {
			return err
		}
	}
	if m.accuse(strconv.FormatUint(promised.Index, 10), f) == "" && f.Leaves == nil {
		return errNotYet
	}
	return nil
}

// judgeWitness compares a witness under a head of the given size with the search tree.
func (m *Monitor) judgeWitness(ctx context.Context, f evidence.File, size uint64) error {
	id, err := f.ID()
	if err != nil {
		return err
	}
	f.Head = m.Head
	if facts, _ := tbs.Parse(f.TBS); facts != nil {
		if err := m.addStatus(ctx, &f, facts, id, size); err != nil {
			return err
		}
	}
	m.accuse(id.String(), f)
	return nil
}

// addStatus adds to f the proofs of a certificate's status when the log had size entries.
func (m *Monitor) addStatus(ctx context.Context, f *evidence.File, facts *tbs.Facts, id proof.CertID, size uint64) (err error) {
	key, head, tree := facts.Names[0].Key(id), m.head, m.replayer.Search()
	if m.Applied == head.Size() && tree.Root() == head.Signed().SearchRoot {
		f.Listing = tree.List(searchtree.Range{Prefix: key}, 1)
	} else if head, f.Listing, err = m.lookup(ctx, proof.Query{Name: facts.Names[0].String(), ID: id}); err != nil {
		return err
	} else if f.Head = head.Signed().Bytes(); head.Size() < size {
		return errNotYet
	}
	now, err := f.Record(head, key)
	if status := proof.Status(now.Status); err != nil || status == proof.Unknown || status == proof.Current || now.Index < size {
		return err
	}

	// It ended after the witness. Only the entries tell when it began.
	first, known := m.replayer.First(id)
	if !known && (m.cfg.Light || m.Halted != "") {
		return nil
	} else if !known || head.Size() != m.head.Size() {
		return errNotYet
	}
	if first < now.Index {
		f.Leaves, err = m.prove(ctx, first)
	} else if first > 0 {
		f.Leaves, err = m.prove(ctx, first-1, first)
	}
	return err
}
