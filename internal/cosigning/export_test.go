package cosigning

import (
	"context"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
)

// NewClaimCheck returns the check of one member's claims in one round, with another bound on its downloads.
func NewClaimCheck(client *api.Client, maxBytes int64) func(context.Context, []byte, Cert) (*Revocation, error) {
	return newAuthorities(client, maxBytes).check
}
