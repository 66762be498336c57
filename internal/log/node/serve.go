package node

import (
	"context"
	"net"

	"github.com/ctstaple/ctstaple/internal/serving"
)

// Serve answers on l until ctx ends, and then lets the requests under way finish.
func (n *Node) Serve(ctx context.Context, l net.Listener) error {
	return serving.Serve(ctx, l, n.Handler, n.cfg.TrustedProxies, n.cfg.Logger)
}
