// Command bench measures ctstaple beside its baselines, in one run, and prints the tables of
// docs/performance.md. All load stays on loopback and stops by itself. It needs Linux.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"testing"
	"time"
)

type options struct {
	small, medium, large int
	window               time.Duration
	peer                 bool
	docs                 string

	revocation         bool
	followers, watched int
}

// extra is how many submissions measure a log's rate: few enough that it stays near its size.
func (o options) extra() int { return int(o.window.Seconds() * mostPerSecond / 2) }

func main() {
	var o options
	flags := flag.NewFlagSet("bench", flag.ExitOnError)
	flags.IntVar(&o.small, "small", 1000, "certificates in the small log")
	flags.IntVar(&o.medium, "medium", 100_000, "certificates in the medium log")
	flags.IntVar(&o.large, "large", 1_000_000, "certificates in the large log")
	flags.DurationVar(&o.window, "window", 10*time.Second, "length of each measurement under load")
	flags.BoolVar(&o.peer, "peer", true, "compare submissions with TesseraCT, which is fetched and built")
	flags.StringVar(&o.docs, "docs", "", "write the tables and the chart into the docs in this `folder`")
	flags.BoolVar(&o.revocation, "revocation", false, "measure how revocations reach open connections, and nothing else")
	flags.IntVar(&o.followers, "followers", 1000, "with -revocation, verifiers that follow one log")
	flags.IntVar(&o.watched, "watched", 10_000, "with -revocation, connections that one verifier watches")
	_ = flags.Parse(os.Args[1:]) // it exits on an error
	if min(o.large, o.followers, o.watched) < 1 {
		fmt.Fprintln(os.Stderr, "-large, -followers and -watched must be positive")
		os.Exit(2)
	}
	if !o.revocation && (o.small < 2 || o.medium < 2*o.small || o.large < 2*(o.medium+o.extra())) {
		fmt.Fprintf(os.Stderr, "each size must be twice the one before, counting the %d certificates that the medium log gains under load\n", o.extra())
		os.Exit(2)
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	run(ctx, o)
}

// check ends the run, since a benchmark has nothing to recover to. Deferred clean-ups still run.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func progress(what string) { fmt.Fprintln(os.Stderr, time.Now().Format(time.TimeOnly), what) }

// A bench is one run.
type bench struct {
	options
	ctx    context.Context
	dir    string
	issuer *issuer
	report report
}

func run(ctx context.Context, o options) {
	b := &bench{options: o, ctx: ctx, dir: must(os.MkdirTemp("", "ctstaple-bench-")), issuer: newIssuer()}
	defer os.RemoveAll(b.dir)
	defer b.issuer.close()
	b.goTool("build", "-o", filepath.Join(b.dir, "ctstaple"), "github.com/ctstaple/ctstaple/cmd/ctstaple")

	if o.revocation {
		b.measureRevocation()
		fmt.Print(b.report.revocationMarkdown())
		if o.docs != "" {
			replaceInPage(o.docs, "internal/test/bench -revocation", b.report.revocationMarkdown())
		}
		return
	}

	if o.peer {
		b.comparePeer()
	}
	b.grow()
	b.compareWitness()
	b.compareAbsence()

	fmt.Print(b.report.markdown())
	if o.docs != "" {
		b.report.updateDocs(o.docs)
	}
}

func (b *bench) goTool(args ...string) {
	progress(fmt.Sprint("go ", args))
	cmd := exec.CommandContext(b.ctx, "go", args...)
	cmd.Env = append(os.Environ(), "GOBIN="+b.dir)
	cmd.Stderr = os.Stderr
	check(cmd.Run())
}

// allocations returns how many times f allocates.
func allocations(f func()) int { return int(testing.AllocsPerRun(1000, f)) }
