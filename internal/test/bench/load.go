package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
)

// A load is what one level of concurrency got.
type load struct {
	clients  int
	rate     float64 // answers of 200 OK a second
	p50, p99 time.Duration
	refused  int
}

func post(path string, body []byte) []byte {
	return fmt.Appendf(nil, "POST %s HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s", path, len(body), body)
}

// parallel calls f with 0 to n-1 from the given number of goroutines.
func parallel(workers, n int, f func(i int)) {
	var next atomic.Int64
	var wg sync.WaitGroup
	for range workers {
		wg.Go(func() {
			for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
				f(i)
			}
		})
	}
	wg.Wait()
}

// submissions returns requests for new certificates, made ahead so that the load costs little.
func (b *bench) submissions(n int) [][]byte {
	requests := make([][]byte, n)
	parallel(runtime.GOMAXPROCS(0), n, func(i int) {
		requests[i] = post(api.PathAddChain, must(json.Marshal(api.AddChain{Chain: b.issuer.issue().Certificate})))
	})
	return requests
}

// drive keeps one request under way on each of many connections. It counts the answers from the
// end of the warm-up until the window closes or request runs out and returns nil.
func (b *bench) drive(addr string, clients int, warmUp time.Duration, request func(i int) []byte) load {
	type answer struct {
		at      time.Time
		latency time.Duration
		ok      bool
	}
	conns := make([]net.Conn, clients)
	for i := range conns {
		conns[i] = must(net.Dial("tcp", addr))
		defer conns[i].Close()
	}
	start := time.Now().Add(warmUp)
	end := start.Add(b.window)
	answers := make([][]answer, clients)
	stopped := make([]time.Time, clients)
	var next atomic.Int64
	parallel(clients, clients, func(c int) {
		defer func() { stopped[c] = time.Now() }()
		check(conns[c].SetDeadline(end.Add(time.Minute)))
		for r := bufio.NewReader(conns[c]); time.Now().Before(end) && b.ctx.Err() == nil; {
			sent := time.Now()
			message := request(int(next.Add(1)) - 1)
			if message == nil {
				return
			}
			ok, err := roundTrip(conns[c], r, message)
			answers[c] = append(answers[c], answer{at: time.Now(), latency: time.Since(sent), ok: ok})
			if err != nil {
				return
			}
		}
	})
	check(b.ctx.Err())

	for _, at := range stopped {
		if at.Before(end) {
			end = at
		}
	}
	result := load{clients: clients}
	var latencies []time.Duration
	for _, own := range answers {
		for _, a := range own {
			if !a.ok {
				result.refused++
			} else if a.at.After(start) && !a.at.After(end) {
				latencies = append(latencies, a.latency)
			}
		}
	}
	if len(latencies) == 0 {
		panic(fmt.Sprintf("nothing was answered in the window, with %d refusals; lengthen -window", result.refused))
	}
	result.rate = float64(len(latencies)) / end.Sub(start).Seconds()
	result.p50, result.p99 = quantile(latencies, 0.5), quantile(latencies, 0.99)
	progress(fmt.Sprintf("%+v", result))
	return result
}

func roundTrip(w io.Writer, r *bufio.Reader, request []byte) (ok bool, err error) {
	if _, err := w.Write(request); err != nil {
		return false, err
	}
	resp, err := http.ReadResponse(r, nil)
	if err != nil {
		return false, err
	}
	defer resp.Body.Close()
	_, err = io.Copy(io.Discard, resp.Body)
	return err == nil && resp.StatusCode == http.StatusOK, err
}

func eachOnce(requests [][]byte) func(int) []byte {
	return func(i int) []byte {
		if i < len(requests) {
			return requests[i]
		}
		return nil
	}
}
