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
func (b *bench) measureRevocation(logs []shape) []*table {
	t := newTable("What", "Result")
	f := b.newLog()
	p := b.serve(f)
	defer p.stop()
	b.cutOffFollowers(t, f.identity)
	b.watchMany(t, f.identity)
	p.stop()
	b.revokeAll(t, logs[len(logs)-1].current)
	return []*table{t}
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
func (b *bench) cutOffFollowers(t *table, log *proof.Log) {
	const rounds = 10
	progress(count(b.followers) + " followers")
	followers := make([]*follower, b.followers)
	for i := range followers {
		followers[i] = newFollower(log)
		defer followers[i].close()
	}

	var fromRequest, fromAnswer []time.Duration
	for range rounds {
		s := b.newDoomedServer(log)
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
	t.add("From the log's acknowledgement to the closed connection, with "+count(b.followers)+" followers",
		spread(fromAnswer))
	t.add("The same, from sending the request", spread(fromRequest))
}

// watchMany has one verifier watch many connections to one server, and then revokes that.
func (b *bench) watchMany(t *table, log *proof.Log) {
	progress(count(b.watched) + " watched connections")
	f := newFollower(log)
	defer f.close()
	s := b.newDoomedServer(log)
	conns := make([]net.Conn, b.watched)
	conns[0] = s.connect(f.Verifier, net.Pipe)
	before := runtime.NumGoroutine()
	for i := 1; i < len(conns); i++ {
		conns[i] = s.connect(f.Verifier, net.Pipe)
	}
	added := max(runtime.NumGoroutine()-before, 0)
	t.add("Goroutines added by "+count(b.watched)+" watched connections", count(added))

	chains := [][]*x509.Certificate{{s.cert.Leaf, b.issuer.Intermediate, b.issuer.Root}}
	n := allocations(func() { check(f.VerifyPeerCertificate(s.cert.Certificate, chains)) })
	t.add("Allocations to verify a known staple meanwhile", count(n))

	sent, _ := s.revoke()
	for _, conn := range conns {
		must(io.Copy(io.Discard, conn))
	}
	t.add("Closing them all, from sending the request", duration(time.Since(sent)))
}

// revokeAll pushes a CRL that names every certificate of a large log, while a verifier follows it.
func (b *bench) revokeAll(t *table, size int) {
	folder := b.newLog()
	list := b.fillAndList(folder, size)
	p := b.serve(folder)
	defer p.stop()
	f := newFollower(folder.identity)
	defer f.close()
	b.catchUp(f, folder.identity)

	progress("revoking " + count(size))
	heap := liveHeap()
	traffic := f.traffic.Load()
	began := time.Now()
	revoked := must(logclient.New(folder.identity, logclient.Config{}).PushCRL(b.ctx, bytes.NewReader(list), nil))
	if revoked != size {
		panic(fmt.Sprintf("the list revoked %d certificates", revoked))
	}
	took := time.Since(began)
	lag := b.catchUp(f, folder.identity)
	traffic = f.traffic.Load() - traffic
	memory := float64(liveHeap()-heap) / float64(revoked)
	runtime.KeepAlive(list) // it is in both readings of the heap

	t.add("A CRL revokes "+count(revoked)+" certificates", "The log takes "+duration(took)+"; a follower is done "+duration(lag)+" later")
	t.add("The follower's memory for each", fmt.Sprintf("%.1f bytes", memory))
	t.add("Its traffic for each", fmt.Sprintf("%.1f bytes", float64(traffic)/float64(revoked)))

	traffic = f.traffic.Load()
	b.catchUp(f, folder.identity)
	t.add("Its traffic for one more", count(int(f.traffic.Load()-traffic))+" bytes")

	began = time.Now()
	late := newFollower(folder.identity)
	defer late.close()
	b.catchUp(late, folder.identity)
	t.add("A follower that starts afterwards catches up in", duration(time.Since(began)))
}

// catchUp returns once f has heard of every revocation so far, and how long that took. The feed is
// in order, so it waits for one more to end a connection.
func (b *bench) catchUp(f *follower, log *proof.Log) time.Duration {
	began := time.Now()
	s := b.newDoomedServer(log)
	end := awaitEnd(s.connect(f.Verifier, net.Pipe))
	s.revoke()
	return (<-end).Sub(began)
}

// fillAndList logs certificates in this process, and returns a CRL that names them all.
func (b *bench) fillAndList(folder logFolder, size int) []byte {
	progress("logging " + count(size))
	defer debug.FreeOSMemory()
	n := must(node.Open(b.ctx, node.Config{Dir: folder.dir}))
	defer n.Close()
	entries := make([]x509.RevocationListEntry, size)
	parallel(512, len(entries), func(i int) {
		cert := b.issuer.issue()
		entries[i] = x509.RevocationListEntry{SerialNumber: cert.Leaf.SerialNumber, RevocationTime: time.Now()}
		_, _ = n.Log.Submit(b.ctx, chain.Chain{cert.Leaf, b.issuer.Intermediate, b.issuer.Root}) // counted when they are revoked
	})
	return must(x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		Number: big.NewInt(2), ThisUpdate: time.Now(), NextUpdate: time.Now().AddDate(0, 0, 7), RevokedCertificateEntries: entries,
	}, b.issuer.Intermediate, b.issuer.IntermediateKey))
}

func liveHeap() int64 {
	runtime.GC()
	runtime.GC() // the first leaves the contents of each sync.Pool
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}
