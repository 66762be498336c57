package serving

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

const (
	laneMemory  = 32 << 20 // request bodies that one lane holds at once, beyond freeBody of each
	freeBody    = 20 << 10 // holds a usual chain or a full batch, which long bodies thus cannot crowd out
	laneReaders = 4096     // bodies on their way to one lane
	readTimeout = 15 * time.Second
)

// A Lane bounds one kind of work: how many requests are under way, how many of them compute at
// once, and how much of their bodies is in memory.
type Lane struct {
	Admitted, Reading, Memory *Quota

	turns *turns
}

// NewLane returns a lane for that many requests, of which workers compute at once.
func NewLane(requests int64, workers int) *Lane {
	return &Lane{Admitted: NewQuota(requests), Reading: NewQuota(laneReaders), Memory: NewQuota(laneMemory), turns: newTurns(workers)}
}

func busy() error {
	return refusal.Errorf(refusal.Busy, "the server is too busy with requests of this kind")
}

// A Request has been admitted to a lane.
type Request struct {
	*http.Request
	control *http.ResponseController
	lane    *Lane
	client  Client
	place   *Quota // the lane's admitted or reading, or that of large uploads
	read    int64
	charged int64 // to the lane's memory
}

// Work runs f in c's turn.
func (l *Lane) Work(ctx context.Context, c Client, f func() error) error {
	return l.turns.run(ctx, c, f)
}

// Computing returns how many requests are having their turn.
func (l *Lane) Computing() int { return len(l.turns.working) }

func (l *Lane) admit(w http.ResponseWriter, r *http.Request, c Client) (*Request, error) {
	req := &Request{Request: r, control: http.NewResponseController(w), lane: l, client: c}
	return req, req.move(l.Admitted)
}

func (r *Request) move(to *Quota) error {
	if !to.Take(r.client, 1) {
		return busy()
	}
	if r.place != nil {
		r.place.giveBack(r.client, 1)
	}
	r.place = to
	return nil
}

func (r *Request) release() {
	r.releaseMemory()
	r.place.giveBack(r.client, 1)
}

func (r *Request) releaseMemory() {
	if r.charged > 0 {
		r.lane.Memory.giveBack(r.client, r.charged)
		r.charged = 0
	}
}

// Work runs f in its turn. It must not wait for the client or the sequencer.
func (r *Request) Work(f func() error) error { return r.lane.Work(r.Context(), r.client, f) }

// Read charges the lane for bytes as they arrive, so that promising a long body costs it nothing.
func (r *Request) Read(p []byte) (int, error) {
	n, err := r.Body.Read(p)
	r.read += int64(n)
	if owed := r.read - freeBody - r.charged; owed > 0 {
		if !r.lane.Memory.Take(r.client, owed) {
			return n, busy()
		}
		r.charged += owed
	}
	return n, err
}

// ReadBody gives up the request's place meanwhile, so that a few slow senders cannot fill a lane.
func (r *Request) ReadBody() ([]byte, error) {
	tooLarge := func() error {
		return refusal.Errorf(refusal.TooLarge, "the request is longer than the limit of %d bytes", api.MaxRequest)
	}
	if r.ContentLength > api.MaxRequest {
		return nil, tooLarge()
	}
	if err := r.move(r.lane.Reading); err != nil {
		return nil, err
	}
	_ = r.control.SetReadDeadline(time.Now().Add(readTimeout)) // not every ResponseWriter can
	var body bytes.Buffer
	body.Grow(int(min(max(r.ContentLength, 0), 8<<10)) + bytes.MinRead)
	_, err := body.ReadFrom(io.LimitReader(r, api.MaxRequest+1))
	if _, refused := errors.AsType[*refusal.Error](err); refused {
		return nil, err
	}
	if err != nil {
		return nil, refusal.Errorf(refusal.Malformed, "the request's body did not arrive whole and in time")
	}
	if body.Len() > api.MaxRequest {
		return nil, tooLarge()
	}
	_ = r.control.SetReadDeadline(time.Time{})
	return body.Bytes(), r.move(r.lane.Admitted)
}

// ReadJSON reads a body of at most api.MaxRequest bytes.
func ReadJSON[In any](r *Request) (*In, error) {
	body, err := r.ReadBody()
	if err != nil {
		return nil, err
	}
	return DecodeJSON[In](body)
}

// DecodeJSON reads a request's body.
func DecodeJSON[In any](body []byte) (*In, error) {
	// Each element of an array takes far more memory than its text.
	if bytes.Count(body, []byte(",")) > 4*api.MaxBatch {
		return nil, refusal.Errorf(refusal.TooLarge, "the request has too many parts; a batch holds %d", api.MaxBatch)
	}
	in := new(In)
	if err := json.Unmarshal(body, in); err != nil {
		return nil, refusal.Errorf(refusal.Malformed, "the request is not the JSON that this route takes: %v", err)
	}
	return in, nil
}
