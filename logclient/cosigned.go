package logclient

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ctstaple/ctstaple/internal/cosigning"
	"github.com/ctstaple/ctstaple/proof"
)

// A CosignedHead is a head up to which a quorum of a committee has replayed the log, and found no fault.
type CosignedHead struct {
	Head      *proof.Head
	Committee *proof.Committee
	Signers   []*proof.Cosigner
}

// LookupCosigned is [Client.LookupFunc] without trust in the log. The head of every page must be
// cosigned by one of committees, whose members are asked directly, so the log cannot have left a
// certificate out of its search tree. If no quorum signs, the error wraps [proof.ErrNotCosigned].
func (c *Client) LookupCosigned(ctx context.Context, committees []*proof.Committee, name string, subdomains bool, visit func(Match) error) (*CosignedHead, error) {
	if len(committees) == 0 {
		return nil, errors.New("no committee is given")
	}
	clients := make([]*cosigning.Client, len(committees))
	for i, committee := range committees {
		if committee == nil || committee.LogID() != c.log.ID() {
			return nil, fmt.Errorf("committee %d is not one of log %s", i, c.log.URL())
		}
		clients[i] = cosigning.New(committee, cosigning.Config{HTTP: c.api.HTTP})
	}

	var first, last *CosignedHead
	vouch := func(head *proof.Head) (err error) {
		if last == nil || !slices.Equal(last.Head.Signed().Bytes(), head.Signed().Bytes()) {
			last, err = cosignHead(ctx, clients, head)
		}
		if first == nil {
			first = last
		}
		return err
	}
	w := lookup{client: c, visit: visit, vouch: vouch}
	if _, err := w.search(ctx, name, subdomains); err != nil {
		return nil, err
	}
	return first, nil
}

// cosignHead asks all the committees at once, and takes the first quorum.
func cosignHead(ctx context.Context, committees []*cosigning.Client, head *proof.Head) (*CosignedHead, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	type answer struct {
		committee   *proof.Committee
		cosignature proof.Cosignature
		err         error
	}
	answers := make(chan answer, len(committees))
	for _, client := range committees {
		go func() {
			cosignature, err := client.AskHead(ctx, head)
			answers <- answer{committee: client.Committee(), cosignature: cosignature, err: err}
		}()
	}

	var failures error
	for range committees {
		a := <-answers
		if a.err == nil {
			signers, err := a.committee.Signers(a.cosignature)
			return &CosignedHead{Head: head, Committee: a.committee, Signers: signers}, err
		}
		failures = errors.Join(failures, a.err)
	}
	return nil, failures
}
