package main

import (
	"bufio"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/ctstaple/ctstaple/proof"
)

// withCacheSuffix marks the copy of a grown log that the real binary has served, and so has a cache of its format.
const withCacheSuffix = ".served"

// measureCache times the start of a log that has only its store.
func (b *bench) measureCache(logs []shape) []*table {
	t := newTable("Certificates", "Store on disk", "Cache on disk", "Building the cache", "Anonymous memory meanwhile")
	for _, size := range logs {
		f := b.copyOf(b.shelf.get(b.ctx, size))
		check(os.RemoveAll(f.cacheDir()))
		warm(string(f.dir))
		p := b.serve(f)
		took := time.Since(p.began)
		p.stop()

		peak := p.peakMemory()
		t.add(size.String(), mebibytes(diskBytes(f.dir.DataDir())), mebibytes(diskBytes(f.cacheDir())), duration(took), mebibytes(peak.anonymous))
		f.remove()
	}
	return []*table{t}
}

// withCache returns the folder of a log that has been stopped cleanly. Add no entry to it.
func (b *bench) withCache(size shape) string {
	kept := b.shelf.path(size) + withCacheSuffix
	if _, err := os.Stat(kept); err != nil {
		f := b.copyOf(b.shelf.get(b.ctx, size))
		b.serve(f).stop()
		check(os.Rename(string(f.dir), kept))
	}
	return kept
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

func (b *bench) measureSizes(logs []shape) []*table {
	t := sizeTables{
		rates:  newTable("Certificates", "Submissions", "Staples", "Staples, cold", "Anonymous memory", "File-backed memory"),
		starts: newTable("Start to serving", "After a clean stop", "The same, cold", "After SIGKILL under load", "The same, cold"),
	}
	first := load{clients: 1024, warmUp: time.Second, window: b.window}
	first.requests = b.submissions(first.warmUp + first.window)
	second := load{clients: 1024, window: max(time.Second, b.window/2)}
	second.requests = b.submissions(second.window)

	for _, size := range logs {
		b.measureSize(t, size, first, second)
	}
	return []*table{t.rates, t.starts}
}

// measureSize kills the log at the end of each of two loads of submissions.
func (b *bench) measureSize(t sizeTables, size shape, first, second load) {
	f := b.copyOf(b.withCache(size))
	defer f.remove()
	staples := load{requests: stapleRequests(f.someIDs(200_000)), repeat: true, clients: 64}
	start := func(prepare func(dir string)) (*process, string) {
		prepare(string(f.dir))
		p := b.serve(f)
		p.awaitAnswer(f.addr, staples.requests[0])
		return p, duration(time.Since(p.began))
	}

	p, cleanCold := start(chill)
	defer p.stop()
	staples.window = time.Second
	coldStaples := b.drive(p, f.addr, staples)
	p.stop()

	p, cleanWarm := start(warm)
	defer p.stop()
	staples.warmUp, staples.window = time.Second/2, b.window/2
	warmStaples := b.drive(p, f.addr, staples)
	first.atEnd = p.kill
	submissions := b.drive(p, f.addr, first)
	peak := p.peakMemory()
	progress("staples: " + warmStaples.withCPU() + "; submissions: " + submissions.withCPU())

	p, killedWarm := start(warm)
	defer p.stop()
	second.atEnd = p.kill
	b.drive(p, f.addr, second)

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
