package main

import (
	"context"
	"crypto/x509"
	"os"

	"github.com/ctstaple/ctstaple/internal/log/logdir"
)

// withCacheSuffix marks the copy of a grown log that the real binary has served, and so has a cache of its format.
const withCacheSuffix = ".served"

// logFolders makes, copies and serves the logs that are measured.
type logFolders struct {
	scratch  scratch
	root     *x509.Certificate // which new logs accept
	shelf    shelf
	launcher *launcher
}

func (l logFolders) newLog() logFolder {
	path := l.scratch.newDir("log")
	must(logdir.Dir(path).Init("http://"+freeAddr(), []*x509.Certificate{l.root}, logdir.DefaultValidFor))
	return folderAt(path)
}

func (l logFolders) copyOf(original string) logFolder {
	path := l.scratch.newDir("log")
	copyFolder(path, original)
	return folderAt(path)
}

// copyOfGrown returns a copy of a log as it was grown.
func (l logFolders) copyOfGrown(ctx context.Context, size shape) logFolder {
	return l.copyOf(l.shelf.get(ctx, size))
}

// copyOfServed returns a copy of a log that has been served, and stopped cleanly.
func (l logFolders) copyOfServed(ctx context.Context, size shape) logFolder {
	return l.copyOf(l.withCache(ctx, size))
}

// withCache returns the folder of a log that has been stopped cleanly. Add no entry to it.
func (l logFolders) withCache(ctx context.Context, size shape) string {
	kept := l.shelf.path(size) + withCacheSuffix
	if _, err := os.Stat(kept); err != nil {
		f := l.copyOfGrown(ctx, size)
		l.serve(f).stop()
		check(ctx.Err()) // an interrupted log may not have finished its cache
		check(os.Rename(string(f.dir), kept))
	}
	return kept
}

// serve returns once the log answers. A kept log may be weeks old, hence --accept-clock.
func (l logFolders) serve(f logFolder) *process {
	p := l.launcher.start("log", "serve", "--dir", string(f.dir), "--listen", f.addr, "--crl-allow-private", "--accept-clock")
	p.awaitLog(f.addr)
	return p
}
