package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/x509"
	"fmt"
	"io"
	"math/big"
	"net"
	"net/http"
	"runtime"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
)

// measureRevocation measures how revocations get from the real binary to open connections.
func measureRevocation(ctx context.Context, r rig, logs []shape) []*table {
	m := revocations{issuer: r.issuer, results: newTable("What", "Result")}
	f := r.folders.newLog()
	p := r.folders.serve(f)
	defer p.stop()
	m.cutOffFollowers(ctx, f.identity, r.followers)
	m.watchMany(ctx, f.identity, r.watched)
	p.stop()
	m.revokeAll(ctx, r.folders, logs[len(logs)-1].current)
	return []*table{m.results}
}

// revocations revokes an issuer's certificates in several ways, and adds rows to one table.
type revocations struct {
	issuer  *issuer
	results *table
}

// A follower is a verifier with its own connection to the log, as if in a process of its own.
type follower struct {
	*verifier.Verifier
	transport *http.Transport
	traffic   atomic.Int64 // bytes from the log, HTTP included
}

type meteredConn struct {
	net.Conn
	read *atomic.Int64
}

func (c meteredConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.read.Add(int64(n))
	return n, err
}

func newFollower(log *proof.Log) *follower {
	f := new(follower)
	f.transport = &http.Transport{DialContext: func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, addr)
		return meteredConn{Conn: conn, read: &f.traffic}, err
	}}
	f.Verifier = must(verifier.New(verifier.Config{Logs: []*proof.Log{log}, FollowRevocations: true, HTTPClient: &http.Client{Transport: f.transport}}))
	return f
}

func (f *follower) close() {
	check(f.Close())
	f.transport.CloseIdleConnections()
}

// cutOffFollowers revokes a server to which each of many verifiers has a connection.
func (m revocations) cutOffFollowers(ctx context.Context, log *proof.Log, n int) {
	const rounds = 10
	progress(count(n) + " followers")
	followers := make([]*follower, n)
	for i := range followers {
		followers[i] = newFollower(log)
		defer followers[i].close()
	}

	var fromRequest, fromAnswer []time.Duration
	for range rounds {
		s := newDoomedServer(ctx, m.issuer, log)
		ends := make([]<-chan time.Time, len(followers))
		parallel(8, len(followers), func(i int) { ends[i] = awaitEnd(s.connect(followers[i].Verifier, socketPair)) })
		sent, answered := s.revoke()
		for _, end := range ends {
			at := <-end
			if at.Before(sent) {
				panic("a healthy connection was ended")
			}
			fromRequest = append(fromRequest, at.Sub(sent))
			fromAnswer = append(fromAnswer, max(at.Sub(answered), 0))
		}
	}

	spread := func(times []time.Duration) string {
		return fmt.Sprintf("p50 %s, p99 %s", duration(quantile(times, 0.5)), duration(quantile(times, 0.99)))
	}
	m.results.add("From the log's acknowledgement to the closed connection, with "+count(n)+" followers",
		spread(fromAnswer))
	m.results.add("The same, from sending the request", spread(fromRequest))
}

// watchMany has one verifier watch many connections to one server, and then revokes that.
func (m revocations) watchMany(ctx context.Context, log *proof.Log, watched int) {
	progress(count(watched) + " watched connections")
	f := newFollower(log)
	defer f.close()
	s := newDoomedServer(ctx, m.issuer, log)
	conns := make([]net.Conn, watched)
	conns[0] = s.connect(f.Verifier, net.Pipe)
	before := runtime.NumGoroutine()
	for i := 1; i < len(conns); i++ {
		conns[i] = s.connect(f.Verifier, net.Pipe)
	}
	added := max(runtime.NumGoroutine()-before, 0)
	m.results.add("Goroutines added by "+count(watched)+" watched connections", count(added))

	chains := [][]*x509.Certificate{{s.cert.Leaf, m.issuer.Intermediate, m.issuer.Root}}
	n := allocations(func() { check(f.VerifyPeerCertificate(s.cert.Certificate, chains)) })
	m.results.add("Allocations to verify a known staple meanwhile", count(n))

	sent, _ := s.revoke()
	for _, conn := range conns {
		must(io.Copy(io.Discard, conn))
	}
	m.results.add("Closing them all, from sending the request", duration(time.Since(sent)))
}

// revokeAll pushes a CRL that names every certificate of a large log, while a verifier follows it.
func (m revocations) revokeAll(ctx context.Context, folders logFolders, size int) {
	folder := folders.newLog()
	list := m.fillAndList(ctx, folder, size)
	p := folders.serve(folder)
	defer p.stop()
	f := newFollower(folder.identity)
	defer f.close()
	m.catchUp(ctx, f, folder.identity)

	progress("revoking " + count(size))
	heap := liveHeap()
	traffic := f.traffic.Load()
	began := time.Now()
	revoked := must(logclient.New(folder.identity, logclient.Config{}).PushCRL(ctx, bytes.NewReader(list), nil))
	if revoked != size {
		panic(fmt.Sprintf("the list revoked %d certificates", revoked))
	}
	took := time.Since(began)
	lag := m.catchUp(ctx, f, folder.identity)
	traffic = f.traffic.Load() - traffic
	memory := float64(liveHeap()-heap) / float64(revoked)
	runtime.KeepAlive(list) // it is in both readings of the heap

	m.results.add("A CRL revokes "+count(revoked)+" certificates", "The log takes "+duration(took)+"; a follower is done "+duration(lag)+" later")
	m.results.add("The follower's memory for each", fmt.Sprintf("%.1f bytes", memory))
	m.results.add("Its traffic for each", fmt.Sprintf("%.1f bytes", float64(traffic)/float64(revoked)))

	traffic = f.traffic.Load()
	m.catchUp(ctx, f, folder.identity)
	m.results.add("Its traffic for one more", count(int(f.traffic.Load()-traffic))+" bytes")

	began = time.Now()
	late := newFollower(folder.identity)
	defer late.close()
	m.catchUp(ctx, late, folder.identity)
	m.results.add("A follower that starts afterwards catches up in", duration(time.Since(began)))
}

// catchUp returns once f has heard of every revocation so far, and how long that took. The feed is
// in order, so it waits for one more to end a connection.
func (m revocations) catchUp(ctx context.Context, f *follower, log *proof.Log) time.Duration {
	began := time.Now()
	s := newDoomedServer(ctx, m.issuer, log)
	end := awaitEnd(s.connect(f.Verifier, net.Pipe))
	s.revoke()
	return (<-end).Sub(began)
}

// fillAndList logs certificates in this process, and returns a CRL that names them all.
func (m revocations) fillAndList(ctx context.Context, folder logFolder, size int) []byte {
	progress("logging " + count(size))
	defer debug.FreeOSMemory()
	n := must(node.Open(ctx, node.Config{Dir: folder.dir}))
	defer n.Close()
	entries := make([]x509.RevocationListEntry, size)
	parallel(512, len(entries), func(i int) {
		check(ctx.Err())
		cert := m.issuer.issue()
		entries[i] = x509.RevocationListEntry{SerialNumber: cert.Leaf.SerialNumber, RevocationTime: time.Now()}
		_, _ = n.Log.Submit(ctx, chain.Chain{cert.Leaf, m.issuer.Intermediate, m.issuer.Root}) // counted when they are revoked
	})
	return must(x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		Number: big.NewInt(2), ThisUpdate: time.Now(), NextUpdate: time.Now().AddDate(0, 0, 7), RevokedCertificateEntries: entries,
	}, m.issuer.Intermediate, m.issuer.IntermediateKey))
}

func liveHeap() int64 {
	runtime.GC()
	runtime.GC() // the first leaves the contents of each sync.Pool
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}
