package main

import (
	"bufio"
	"context"
	"crypto/x509"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/proof"
)

// idsFile lists the IDs of a grown log's current certificates.
const idsFile = "current-ids"

// A shape is how many certificates a log has logged, and how many of those are current.
type shape struct{ logged, current int }

func allCurrent(n int) shape { return shape{logged: n, current: n} }

func parseShape(text string) (shape, error) {
	loggedText, currentText, found := strings.Cut(text, "/")
	if !found {
		currentText = loggedText
	}
	logged, _ := strconv.Atoi(loggedText) // 0 is refused below
	current, _ := strconv.Atoi(currentText)
	if current < 100 || current > logged || logged/current > 1000 {
		return shape{}, fmt.Errorf("%q is not a size: at least 100 must be current, and from a thousandth to all of those logged", text)
	}
	return shape{logged: logged, current: current}, nil
}

// entries counts a certificate that has ended twice, since its expiry is an entry too.
func (s shape) entries() int { return 2*s.logged - s.current }

func (s shape) String() string {
	if s.logged == s.current {
		return count(s.logged)
	}
	return count(s.logged) + ", " + count(s.current) + " current"
}

// A shelf is a folder of grown logs, which later runs can use again. They are measured in copies.
type shelf struct {
	dir     string
	scratch scratch // holds a log while it grows; on the file system of dir
	issuer  *issuer
}

func (s shelf) path(of shape) string {
	return filepath.Join(s.dir, fmt.Sprintf("%d-of-%d", of.current, of.logged))
}

// get returns the folder of a log, which it grows first if it must.
func (s shelf) get(ctx context.Context, want shape) string {
	path := s.path(want)
	if _, err := os.Stat(path); err == nil {
		return path
	}

	progress("growing a log of " + want.String())
	unfinished := s.scratch.newDir("unfinished")
	defer os.RemoveAll(unfinished)
	from := s.largestBelow(want)
	if from > 0 {
		copyFolder(unfinished, s.path(allCurrent(from)))
	} else {
		must(logdir.Dir(unfinished).Init("http://"+freeAddr(), []*x509.Certificate{s.issuer.Root}, logdir.DefaultValidFor))
	}
	s.grow(ctx, logdir.Dir(unfinished), from, want)
	debug.FreeOSMemory()
	check(os.Rename(unfinished, path))
	return path
}

// largestBelow returns the size of the largest log that want can be grown from, or 0.
func (s shelf) largestBelow(want shape) (size int) {
	if want.logged != want.current {
		return 0
	}
	for _, file := range must(os.ReadDir(s.dir)) {
		var have shape
		_, err := fmt.Sscanf(file.Name(), "%d-of-%d", &have.current, &have.logged)
		if err == nil && file.Name() == filepath.Base(s.path(allCurrent(have.logged))) && have.logged < want.logged {
			size = max(size, have.logged)
		}
	}
	return size
}

// grow fills a log in this process, through the sequencer and the store. The certificates that
// are to have ended are logged an hour's worth at a time, by a clock that starts in the past.
func (s shelf) grow(ctx context.Context, dir logdir.Dir, from int, want shape) {
	hours := (want.logged - 1) / want.current
	var behind atomic.Int64
	behind.Store(int64(hours) * int64(time.Hour))
	began := time.Now()
	now := func() time.Time { return time.Now().Add(-time.Duration(behind.Load())) }
	clock := ctlog.Clock{Now: now, Elapsed: func() time.Duration { return now().Sub(began) }, AcceptGap: true}
	n := must(node.Open(ctx, node.Config{Dir: dir, Clock: clock}))
	defer func() { check(n.Close()) }()

	s.issuer.seed.Store(uint64(from))
	for left := want.logged - want.current; left > 0; left -= want.current {
		s.fill(ctx, n.Log, min(left, want.current), now().Add(time.Hour-time.Second), io.Discard)
		behind.Add(-int64(time.Hour))
		check(n.Log.Tick(ctx))
	}

	file := must(os.OpenFile(filepath.Join(string(dir), idsFile), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600))
	ids := bufio.NewWriter(file)
	s.fill(ctx, n.Log, want.current-from, now().Add(longLife), ids)
	check(ids.Flush())
	check(file.Close())
	if got := n.Log.Stats().Current; got != want.current {
		panic(fmt.Sprintf("the log has %d current certificates, not %d: %v", got, want.current, n.Log.Ready()))
	}
}

// fill logs n new certificates, and writes their IDs to ids.
func (s shelf) fill(ctx context.Context, log *ctlog.Log, n int, notAfter time.Time, ids io.Writer) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var mu sync.Mutex // guards ids
	parallel(1024, n, func(i int) {
		if ctx.Err() != nil {
			return
		}
		leaf := s.issuer.issueUntil(notAfter).Leaf
		c := chain.Chain{leaf, s.issuer.Intermediate, s.issuer.Root}
		if _, err := log.Submit(ctx, c); err != nil {
			fail(err)
			return
		}
		if (i+1)%250_000 == 0 {
			progress("logged " + count(i+1) + " of " + count(n))
		}

		id := must(proof.NewCertID(leaf, s.issuer.Intermediate))
		mu.Lock()
		defer mu.Unlock()
		must(ids.Write(id[:]))
	})
	check(context.Cause(ctx))
}
