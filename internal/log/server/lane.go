package server

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"runtime"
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

// A lane bounds one kind of work: how many requests are under way, how many of them compute at
// once, and how much of their bodies is in memory.
type lane struct {
	admitted, reading, memory *quota
	turns                     *turns
}

func newLane(requests int64, workers int) *lane {
	return &lane{admitted: newQuota(requests), reading: newQuota(laneReaders), memory: newQuota(laneMemory), turns: newTurns(workers)}
}

// lanes gives each kind of work its own lane, so that a flood of one leaves room for staples.
type lanes struct {
	light, staples, submissions, revocations, presented, bulk, absence, blobs, uploads, reports, followers *lane

	hashTiles, dataTiles *lane // issuers go with the hashes
}

func newLanes() lanes {
	cores := runtime.GOMAXPROCS(0)
	return lanes{
		light:       newLane(4096, cores),
		staples:     newLane(4096, cores),
		submissions: newLane(8192, cores),
		revocations: newLane(256, max(1, cores/2)),
		presented:   newLane(64, 1),
		bulk:        newLane(32, max(1, cores/2)),
		absence:     newLane(16, max(1, cores/8)), // each takes two cores
		blobs:       newLane(16, 1),
		uploads:     newLane(64, 1),
		reports:     newLane(64, 1),
		followers:   newLane(8192, cores), // most of them only wait
		hashTiles:   newLane(256, max(1, cores/2)),
		dataTiles:   newLane(32, max(1, cores/2)),
	}
}

func busy() error {
	return refusal.Errorf(refusal.Busy, "the log is too busy with requests of this kind")
}

// A request has been admitted to a lane.
type request struct {
	*http.Request
	control *http.ResponseController
	lane    *lane
	client  client
	place   *quota // the lane's admitted or reading, or that of large uploads
	read    int64
	charged int64 // to the lane's memory
}

func (l *lane) admit(w http.ResponseWriter, r *http.Request, c client) (*request, error) {
	req := &request{Request: r, control: http.NewResponseController(w), lane: l, client: c}
	return req, req.move(l.admitted)
}

func (r *request) move(to *quota) error {
	if !to.take(r.client, 1) {
		return busy()
	}
	if r.place != nil {
		r.place.giveBack(r.client, 1)
	}
	r.place = to
	return nil
}

func (r *request) release() {
	r.releaseMemory()
	r.place.giveBack(r.client, 1)
}

func (r *request) releaseMemory() {
	if r.charged > 0 {
		r.lane.memory.giveBack(r.client, r.charged)
		r.charged = 0
	}
}

// work runs f in its turn. It must not wait for the client or the sequencer.
func (r *request) work(f func() error) error { return r.lane.turns.run(r.Context(), r.client, f) }

// Read charges the lane for bytes as they arrive, so that promising a long body costs it nothing.
func (r *request) Read(p []byte) (int, error) {
	n, err := r.Body.Read(p)
	r.read += int64(n)
	if owed := r.read - freeBody - r.charged; owed > 0 {
		if !r.lane.memory.take(r.client, owed) {
			return n, busy()
		}
		r.charged += owed
	}
	return n, err
}

// readBody gives up the request's place meanwhile, so that a few slow senders cannot fill a lane.
func (r *request) readBody() ([]byte, error) {
	tooLarge := func() error {
		return refusal.Errorf(refusal.TooLarge, "the request is longer than the limit of %d bytes", api.MaxRequest)
	}
	if r.ContentLength > api.MaxRequest {
		return nil, tooLarge()
	}
	if err := r.move(r.lane.reading); err != nil {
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
	return body.Bytes(), r.move(r.lane.admitted)
}

func readJSON[In any](r *request) (*In, error) {
	body, err := r.readBody()
	if err != nil {
		return nil, err
	}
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
