package cosigning

import (
	"context"
	"io"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/proof"
)

// slowestUpload, in bytes a second, gives a member more time for a long CRL.
const slowestUpload = 256 << 10

// A Receipt is what one member made of a revocation.
type Receipt struct {
	Member  *proof.Cosigner
	Err     error // nil if it says that it has stored the revocation
	Relayed bool  // it says that the log has the request too; never set for a CRL
	Older   int   // CRLs that it says it passed over, since it has later ones
}

// Revoke sends a revocation request to every member, and waits for them all. The chain is in DER.
func (c *Client) Revoke(ctx context.Context, chain [][]byte, request proof.RevocationRequest) []Receipt {
	return c.tellAll(func(m *member) Receipt {
		out, err := call(ctx, m.patience, func(ctx context.Context) (*api.VetoReceipt, error) { return m.api.Veto(ctx, chain, request) })
		return Receipt{Member: m.identity, Err: err, Relayed: err == nil && out.Relayed}
	})
}

// PushCRL is [Client.Revoke] for one or more CRLs. They and their issuers, which are optional, are in DER.
func (c *Client) PushCRL(ctx context.Context, lists *io.SectionReader, issuers [][]byte) []Receipt {
	upload := time.Duration(lists.Size()/slowestUpload) * time.Second
	return c.tellAll(func(m *member) Receipt {
		out, err := call(ctx, m.patience+upload, func(ctx context.Context) (*api.CRLReceipt, error) {
			return m.api.PushCRL(ctx, io.NewSectionReader(lists, 0, lists.Size()), issuers)
		})
		if err != nil {
			return Receipt{Member: m.identity, Err: err}
		}
		return Receipt{Member: m.identity, Older: out.Older}
	})
}

func (c *Client) tellAll(tell func(*member) Receipt) []Receipt {
	receipts := make([]Receipt, len(c.members))
	var wg sync.WaitGroup
	for i, m := range c.members {
		wg.Go(func() { receipts[i] = tell(m) })
	}
	wg.Wait()
	return receipts
}

// Stops reports whether so many members have taken a revocation that the others are no quorum.
func (c *Client) Stops(receipts []Receipt) bool {
	others := len(c.members)
	for _, receipt := range receipts {
		if receipt.Err == nil {
			others--
		}
	}
	return others < c.committee.Threshold()
}
