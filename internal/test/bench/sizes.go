package main

import (
	"bufio"
	"context"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/proof"
)

// measureCache times the start of a log that has only its store.
func measureCache(ctx context.Context, r rig, logs []shape) []*table {
	t := newTable("Certificates", "Store on disk", "Cache on disk", "Building the cache", "Anonymous memory meanwhile")
	for _, size := range logs {
		f := r.folders.copyOfGrown(ctx, size)
		check(os.RemoveAll(f.cacheDir()))
		warm(string(f.dir))
		p := r.folders.serve(f)
		took := time.Since(p.began)
		p.stop()

		peak := p.peakMemory()
		t.add(size.String(), mebibytes(diskBytes(f.dir.DataDir())), mebibytes(diskBytes(f.cacheDir())), duration(took), mebibytes(peak.anonymous))
		f.remove()
	}
	return []*table{t}
}

// someIDs draws n of a grown log's current certificates at random.
func (f logFolder) someIDs(n int) []proof.CertID {
	const size = len(proof.CertID{})
	all := must(os.ReadFile(filepath.Join(string(f.dir), idsFile)))
	random := rand.New(rand.NewPCG(1, 1))
	ids := make([]proof.CertID, n)
	for i := range ids {
		ids[i] = proof.CertID(all[random.IntN(len(all)/size)*size:])
	}
	return ids
}

// sizeSamples are what the rounds measured of one log.
type sizeSamples struct {
	submissions, staples, coldStaples            []outcome
	cleanWarm, cleanCold, killedWarm, killedCold []time.Duration
	anonymous, file                              []int64
}

// measureSizes takes the logs in rotation, so that a slow minute of the machine's falls on no one size.
func measureSizes(ctx context.Context, r rig, logs []shape) []*table {
	// A load of submissions lasts through a few of the cache's compactions.
	first := load{clients: 1024, warmUp: time.Second, window: 2 * r.window}
	first.requests = submissions(ctx, r.issuer, first.warmUp+first.window)
	second := load{clients: 1024, window: max(time.Second, r.window/2)}
	second.requests = submissions(ctx, r.issuer, second.window)

	samples := make([]sizeSamples, len(logs))
	for range r.rounds {
		for i, size := range logs {
			samples[i].measure(ctx, r, size, first, second)
		}
	}

	rates := newTable("Certificates", "Submissions", "Staples", "Staples, cold", "Anonymous memory", "File-backed memory")
	starts := newTable("Start to serving", "After a clean stop", "The same, cold", "After SIGKILL under load", "The same, cold")
	slowest := func(times []time.Duration) string { return duration(slices.Max(times)) }
	for i, s := range samples {
		rates.add(logs[i].String(), median(s.submissions).brief(), median(s.staples).brief(), median(s.coldStaples).brief(),
			mebibytes(slices.Max(s.anonymous)), mebibytes(slices.Max(s.file)))
		starts.add(logs[i].String(), slowest(s.cleanWarm), slowest(s.cleanCold), slowest(s.killedWarm), slowest(s.killedCold))
	}
	return []*table{rates, starts}
}

// measure adds one round. It kills the log at the end of each of two loads of submissions.
func (s *sizeSamples) measure(ctx context.Context, r rig, size shape, first, second load) {
	f := r.folders.copyOfServed(ctx, size)
	defer f.remove()
	staples := load{requests: stapleRequests(f.someIDs(200_000)), repeat: true, clients: 64}
	start := func(prepare func(dir string), times *[]time.Duration) *process {
		prepare(string(f.dir))
		p := r.folders.serve(f)
		p.awaitAnswer(f.addr, staples.requests[0])
		*times = append(*times, time.Since(p.began))
		return p
	}

	p := start(chill, &s.cleanCold)
	defer p.stop()
	staples.window = time.Second
	s.coldStaples = append(s.coldStaples, drive(ctx, p, f.addr, staples))
	p.stop()

	p = start(warm, &s.cleanWarm)
	defer p.stop()
	staples.warmUp = time.Second / 2
	staples.window = r.window
	stapled := drive(ctx, p, f.addr, staples)
	first.atEnd = p.kill
	submitted := drive(ctx, p, f.addr, first)
	peak := p.peakMemory()
	progress(size.String() + ": staples: " + stapled.withCPU() + "; submissions: " + submitted.withCPU())
	s.staples = append(s.staples, stapled)
	s.submissions = append(s.submissions, submitted)
	s.anonymous = append(s.anonymous, peak.anonymous)
	s.file = append(s.file, peak.file)

	p = start(warm, &s.killedWarm)
	defer p.stop()
	second.atEnd = p.kill
	drive(ctx, p, f.addr, second)

	start(chill, &s.killedCold).kill()
}

// awaitAnswer sends one request, which must succeed.
func (p *process) awaitAnswer(addr string, request []byte) {
	conn := must(net.Dial("tcp", addr))
	defer conn.Close()
	if !must(roundTrip(conn, bufio.NewReader(conn), request)) {
		p.stop()
		p.fail("refused its first request")
	}
}
