package server

import (
	"context"
	"net/http"
	"sync"
)

// shutdowns tells a waiting request that its http.Server is shutting down. Shutdown waits for
// every request under way and cancels none, so one long poll would hold it up.
type shutdowns struct {
	mu       sync.Mutex // guards byServer
	byServer map[*http.Server]context.Context
}

// of returns a context that ends when the server of r begins to shut down.
func (s *shutdowns) of(r *http.Request) context.Context {
	server, served := r.Context().Value(http.ServerContextKey).(*http.Server)
	if !served {
		return context.Background()
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if ctx, known := s.byServer[server]; known {
		return ctx
	}
	ctx, cancel := context.WithCancel(context.Background())
	server.RegisterOnShutdown(cancel)
	if s.byServer == nil {
		s.byServer = make(map[*http.Server]context.Context)
	}
	s.byServer[server] = ctx
	return ctx
}
