package replay

import (
	"context"

	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

// VerifyStoreIn is VerifyStore with a cache that the test has opened.
func VerifyStoreIn(ctx context.Context, c *Cache, log *proof.Log, s store.Store, opts StoreOptions) (*proof.SignedHead, error) {
	return verifyStore(ctx, c, log, s, opts)
}
