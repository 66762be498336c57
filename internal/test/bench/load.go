package main

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/proof"
)

// submissionsPerCore sizes a second's stock of submissions. A faster log only shortens its own window.
const submissionsPerCore = 6000

func post(path string, body []byte) []byte {
	return fmt.Appendf(nil, "POST %s HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s", path, len(body), body)
}

// submissions returns requests for new certificates, enough for a load of the given length.
func submissions(ctx context.Context, ca *issuer, length time.Duration) [][]byte {
	cores := runtime.GOMAXPROCS(0)
	requests := make([][]byte, int(length.Seconds()*submissionsPerCore)*cores)
	parallel(cores, len(requests), func(i int) {
		check(ctx.Err())
		requests[i] = post(api.PathAddChain, must(json.Marshal(api.AddChain{Chain: ca.issue().Certificate})))
	})
	return requests
}

func stapleRequests(ids []proof.CertID) [][]byte {
	requests := make([][]byte, len(ids))
	for i := range ids {
		requests[i] = post(api.PathProofs, must(json.Marshal(api.ProofsRequest{IDs: ids[i : i+1]})))
	}
	return requests
}

// A load is requests that were made ahead, so that sending them costs little, and how to send them.
type load struct {
	requests       [][]byte
	repeat         bool    // start again when they run out
	clients        int     // connections, each with at most one request under way
	rate           float64 // requests a second; 0 sends each as soon as a client is free
	warmUp, window time.Duration
	atEnd          func() // if set, is called as the window closes, with requests under way
}

// An outcome is what a load got.
type outcome struct {
	rate     float64 // answers of 200 OK a second
	p50, p99 time.Duration
	cpu      time.Duration // the server's, for each answer
	refused  int
}

// median returns the outcome with the middle rate.
func median(outcomes []outcome) outcome {
	slices.SortFunc(outcomes, func(a, b outcome) int { return cmp.Compare(a.rate, b.rate) })
	return outcomes[(len(outcomes)-1)/2]
}

func (o outcome) brief() string {
	if o.refused > 0 {
		return perSecond(o.rate) + " (" + count(o.refused) + " refused)"
	}
	return perSecond(o.rate)
}

func (o outcome) String() string {
	return fmt.Sprintf("%s, p50 %s, p99 %s", o.brief(), duration(o.p50), duration(o.p99))
}

func (o outcome) withCPU() string {
	return o.String() + ", " + duration(o.cpu) + " of processor time each"
}

type answer struct {
	at      time.Time
	latency time.Duration
	ok      bool
}

// drive counts the answers from the end of the warm-up until the window closes or the requests run out.
func drive(ctx context.Context, server *process, addr string, l load) outcome {
	conns := make([]net.Conn, l.clients)
	for i := range conns {
		conns[i] = must(net.Dial("tcp", addr))
		defer conns[i].Close()
	}
	runtime.GC() // now, rather than in the window

	s := &sender{load: l, began: time.Now(), ranOut: make(chan struct{})}
	answers := make([][]answer, l.clients)
	var clients sync.WaitGroup
	for i, conn := range conns {
		clients.Go(func() { answers[i] = s.send(conn) })
	}

	time.Sleep(l.warmUp)
	start, cpuAtStart := time.Now(), server.cpu()
	select {
	case <-time.After(l.window):
	case <-s.ranOut:
	case <-ctx.Done():
	}
	end, cpu := time.Now(), server.cpu()-cpuAtStart
	if l.atEnd != nil {
		l.atEnd()
	}
	for _, conn := range conns {
		conn.Close()
	}
	clients.Wait()
	check(ctx.Err())

	var result outcome
	var latencies []time.Duration
	for _, a := range slices.Concat(answers...) {
		switch {
		case a.at.After(end):
		case !a.ok:
			result.refused++
		case a.at.After(start):
			latencies = append(latencies, a.latency)
		}
	}
	if len(latencies) == 0 {
		server.fail(fmt.Sprintf("answered nothing in the window, and refused %d requests", result.refused))
	}
	result.rate = float64(len(latencies)) / end.Sub(start).Seconds()
	result.p50, result.p99 = quantile(latencies, 0.5), quantile(latencies, 0.99)
	result.cpu = cpu / time.Duration(len(latencies))
	return result
}

// A sender hands a load's requests to its clients.
type sender struct {
	load
	began  time.Time
	next   atomic.Int64
	ranOut chan struct{}
}

// send goes on until conn is closed. At a fixed rate, latency counts from when a request was due,
// so that a server which holds up the clients does not hide it.
func (s *sender) send(conn net.Conn) (answers []answer) {
	r := bufio.NewReader(conn)
	for {
		i := int(s.next.Add(1)) - 1
		if i >= len(s.requests) && !s.repeat {
			if i == len(s.requests) {
				close(s.ranOut)
			}
			return answers
		}
		due := time.Now()
		if s.rate > 0 {
			due = s.began.Add(time.Duration(float64(i) / s.rate * float64(time.Second)))
			time.Sleep(time.Until(due))
		}

		ok, err := roundTrip(conn, r, s.requests[i%len(s.requests)])
		now := time.Now()
		answers = append(answers, answer{at: now, latency: now.Sub(due), ok: ok})
		if err != nil {
			return answers
		}
	}
}

// roundTrip reads no more of a response than its status and its length, and allocates nothing.
func roundTrip(conn net.Conn, r *bufio.Reader, request []byte) (ok bool, err error) {
	if _, err := conn.Write(request); err != nil {
		return false, err
	}
	length := -1
	for first := true; ; first = false {
		line, err := r.ReadSlice('\n')
		if err != nil {
			return false, err
		}
		line = bytes.TrimSpace(line)
		if len(line) == 0 {
			break
		}
		if first {
			ok = bytes.HasPrefix(line, []byte("HTTP/1.1 200 "))
		}
		if value, found := bytes.CutPrefix(line, []byte("Content-Length: ")); found {
			length = must(strconv.Atoi(string(value)))
		}
	}
	if length < 0 {
		return false, errors.New("the response has no Content-Length")
	}
	_, err = r.Discard(length)
	return ok && err == nil, err
}
