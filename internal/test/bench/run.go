package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"time"
)

// A rig is what a run hands to each part. It does nothing itself.
type rig struct {
	options
	scratch  scratch
	launcher *launcher
	folders  logFolders
	issuer   *issuer
}

func run(ctx context.Context, o options) {
	if o.keep != "" {
		check(os.MkdirAll(o.keep, 0o700))
	}
	// Beside the kept logs, since copies of those are made of links.
	dir := scratch(must(os.MkdirTemp(o.keep, "ctstaple-bench-")))
	defer os.RemoveAll(string(dir))

	shelfDir := cmp.Or(o.keep, string(dir))
	ca := loadAuthority(shelfDir)
	issuer := ca.issuer()
	issuer.seed.Store(1 << 40) // past the names of any grown log
	defer ca.serveCRL(issuer)()

	if o.binary == "" {
		o.binary = install(ctx, dir, "github.com/ctstaple/ctstaple/cmd/ctstaple", "ctstaple")
	}
	l := &launcher{ctx: ctx, scratch: dir, binary: o.binary}
	folders := logFolders{scratch: dir, root: issuer.Root, shelf: shelf{dir: shelfDir, issuer: ca.issuer()}, launcher: l}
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
	fmt.Println(text)
	if r.docs != "" {
		replaceInPage(r.docs, p.name, text)
	}
	progress(p.name + " took " + duration(time.Since(began)))
}
