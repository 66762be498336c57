package verifier

import (
	"io"
	"net/http"
	"sync"
)

// A lentBody lends net/http a request body that can be read only once. Until the first read it can
// be taken back, unread and open, for another attempt. Its methods other than Read and Close accept
// a nil receiver.
type lentBody struct {
	body    io.ReadCloser
	stopped func() bool // the request is not going to be sent

	mu     sync.Mutex // guards state and closed
	state  bodyState
	closed bool // net/http has called Close
}

type bodyState uint8

const (
	lent       bodyState = iota // unread, and can still be taken back
	handedOver                  // net/http's for good
	takenBack                   // kept from net/http, for another attempt
)

func (b *lentBody) Read(p []byte) (int, error) {
	b.mu.Lock()
	if b.state == lent && !b.closed && !b.stopped() {
		b.state = handedOver
	}
	ok := b.state == handedOver && !b.closed
	b.mu.Unlock()
	if !ok {
		return 0, http.ErrBodyReadAfterClose
	}
	return b.body.Read(p)
}

func (b *lentBody) Close() error {
	b.mu.Lock()
	mustClose := b.state == handedOver && !b.closed
	b.closed = true
	b.mu.Unlock()
	if mustClose {
		return b.body.Close()
	}
	return nil
}

func (b *lentBody) isClosed() bool {
	if b == nil {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.closed
}

// takeBack reports whether the body is untouched, and if so keeps net/http from it for good.
func (b *lentBody) takeBack() bool {
	if b == nil {
		return true
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.state == lent {
		b.state = takenBack
	}
	return b.state == takenBack
}

// handOver gives up the right to take the body back, and carries out a Close that was put off.
func (b *lentBody) handOver() {
	if b == nil {
		return
	}
	b.mu.Lock()
	mustClose := b.state == lent && b.closed
	b.state = handedOver
	b.mu.Unlock()
	if mustClose {
		_ = b.body.Close()
	}
}
