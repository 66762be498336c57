package api

import "context"

// PathGossip is a monitor's route, not a log's: it takes what others have seen of logs.
const PathGossip = "/ctstaple/v1/gossip"

// MaxGossip bounds the heads, and the staples, of one message. Its body is at most MaxRequest.
const MaxGossip = 16

// Gossip is sent to a monitor, which answers with its own latest heads.
type Gossip struct {
	Heads   [][]byte     `json:"heads,omitempty"`
	Staples []SeenStaple `json:"staples,omitempty"`
}

// SeenStaple is an encoded staple with the certificate it was accepted for, in DER.
type SeenStaple struct {
	Staple      []byte `json:"staple"`
	Certificate []byte `json:"certificate"`
	Issuer      []byte `json:"issuer"`
}

// Gossip sends in to the monitor at c.URL.
func (c *Client) Gossip(ctx context.Context, in Gossip) (*Gossip, error) {
	return post[Gossip](ctx, c, PathGossip, in)
}
