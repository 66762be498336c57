package main

import (
	"bufio"
	"context"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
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

// sizeTables are what a log is like to run at each size.
type sizeTables struct{ rates, starts *table }

func measureSizes(ctx context.Context, r rig, logs []shape) []*table {
	t := sizeTables{
		rates:  newTable("Certificates", "Submissions", "Staples", "Staples, cold", "Anonymous memory", "File-backed memory"),
		starts: newTable("Start to serving", "After a clean stop", "The same, cold", "After SIGKILL under load", "The same, cold"),
	}
	first := load{clients: 1024, warmUp: time.Second, window: r.window}
	first.requests = submissions(ctx, r.issuer, first.warmUp+first.window)
	second := load{clients: 1024, window: max(time.Second, r.window/2)}
	second.requests = submissions(ctx, r.issuer, second.window)

	for _, size := range logs {
		measureSize(ctx, r.folders, t, size, first, second)
	}
	return []*table{t.rates, t.starts}
}

// measureSize kills the log at the end of each of two loads of submissions.
func measureSize(ctx context.Context, folders logFolders, t sizeTables, size shape, first, second load) {
	f := folders.copyOfServed(ctx, size)
	defer f.remove()
	staples := load{requests: stapleRequests(f.someIDs(200_000)), repeat: true, clients: 64}
	start := func(prepare func(dir string)) (*process, string) {
		prepare(string(f.dir))
		p := folders.serve(f)
		p.awaitAnswer(f.addr, staples.requests[0])
		return p, duration(time.Since(p.began))
	}

	p, cleanCold := start(chill)
	defer p.stop()
	staples.window = time.Second
	coldStaples := drive(ctx, p, f.addr, staples)
	p.stop()

	p, cleanWarm := start(warm)
	defer p.stop()
	staples.warmUp, staples.window = time.Second/2, first.window/2
	warmStaples := drive(ctx, p, f.addr, staples)
	first.atEnd = p.kill
	submissions := drive(ctx, p, f.addr, first)
	peak := p.peakMemory()
	progress("staples: " + warmStaples.withCPU() + "; submissions: " + submissions.withCPU())

	p, killedWarm := start(warm)
	defer p.stop()
	second.atEnd = p.kill
	drive(ctx, p, f.addr, second)

	p, killedCold := start(chill)
	p.kill()

	t.rates.add(size.String(), submissions.brief(), warmStaples.brief(), coldStaples.brief(), mebibytes(peak.anonymous), mebibytes(peak.file))
	t.starts.add(size.String(), cleanWarm, cleanCold, killedWarm, killedCold)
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
