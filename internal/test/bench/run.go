package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"
)

// unwindTime is how long an interrupted part gets to close what it has open.
const unwindTime = 3 * time.Second

var errInterrupted = errors.New("interrupted")

// A rig is what a run hands to each part. It does nothing itself.
type rig struct {
	options
	scratch  scratch
	launcher *launcher
	folders  logFolders
	issuer   *issuer
}

// run measures the parts. It leaves no process and no temporary file, and returns errInterrupted if ctx ends.
func run(ctx context.Context, o options) error {
	if o.keep != "" {
		check(os.MkdirAll(o.keep, 0o700))
	}
	// Beside the kept logs, since copies of those are made of links.
	dir := scratch(must(os.MkdirTemp(o.keep, "ctstaple-bench-")))
	defer os.RemoveAll(string(dir))

	running, stop := context.WithCancel(ctx)
	l := &launcher{ctx: running, scratch: dir, binary: o.binary}
	defer l.wait()
	defer stop()
	return untilInterrupted(ctx, func() { runParts(running, o, dir, l) })
}

// untilInterrupted returns the failure of f, or errInterrupted once ctx has ended. Then f is abandoned
// after unwindTime, since it may be in a timed loop or be waiting for a log that has stopped.
func untilInterrupted(ctx context.Context, f func()) error {
	var failure error
	done := make(chan struct{})
	go func() {
		defer close(done)
		failure = catch(f)
	}()

	select {
	case <-done:
		if ctx.Err() == nil {
			return failure
		}
	case <-ctx.Done():
		select {
		case <-done:
		case <-time.After(unwindTime):
		}
	}
	return errInterrupted
}

func runParts(ctx context.Context, o options, dir scratch, l *launcher) {
	shelfDir := cmp.Or(o.keep, string(dir))
	ca := loadAuthority(shelfDir)
	issuer := ca.issuer()
	issuer.seed.Store(1 << 40) // past the names of any grown log
	defer ca.serveCRL(issuer)()

	if l.binary == "" {
		l.binary = install(ctx, dir, "github.com/ctstaple/ctstaple/cmd/ctstaple", "ctstaple")
	}
	grown := shelf{dir: shelfDir, scratch: dir, issuer: ca.issuer()}
	folders := logFolders{scratch: dir, root: issuer.Root, shelf: grown, launcher: l}
	for _, p := range o.parts {
		p.run(ctx, rig{options: o, scratch: dir, launcher: l, folders: folders, issuer: issuer})
	}
}

// run measures the part, and reports its tables.
func (p part) run(ctx context.Context, r rig) {
	began := time.Now()
	if r.logs != nil {
		p.logs = r.logs
	}
	text := markdown(p.measure(ctx, r, p.logs))
	check(ctx.Err()) // the figures of an interrupted part are wrong
	fmt.Println(text)
	if r.docs != "" {
		replaceInPage(r.docs, p.name, text)
	}
	progress(p.name + " took " + duration(time.Since(began)))
}
