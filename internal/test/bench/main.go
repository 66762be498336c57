// Command bench measures ctstaple beside its baselines, and prints the tables of
// docs/performance.md. All load stays on loopback and stops by itself. It needs Linux.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"slices"
	"strings"
	"testing"
	"time"
)

// A part is a measurement that can be run alone. It has its own place in the page.
type part struct {
	name    string
	logs    []shape // unless -logs names others
	measure func(ctx context.Context, r rig, logs []shape) []*table
}

func allParts() []part {
	million := allCurrent(1_000_000)
	mostlyEnded := shape{logged: 1_000_000, current: 10_000}
	every := []shape{allCurrent(10_000), allCurrent(100_000), allCurrent(500_000), million, mostlyEnded, allCurrent(5_000_000)}
	return []part{
		{name: "handshakes", logs: []shape{million}, measure: measureHandshakes},
		{name: "committee", logs: []shape{allCurrent(10_000)}, measure: measureCommittee},
		{name: "peer", measure: comparePeer},
		{name: "cache", logs: every, measure: measureCache},
		{name: "sizes", logs: every, measure: measureSizes},
		{name: "monitor", logs: []shape{allCurrent(100_000), million}, measure: measureMonitor},
		{name: "verify", logs: []shape{allCurrent(100_000), million}, measure: measureVerify},
		{name: "proofs", logs: []shape{allCurrent(1000), allCurrent(100_000), million}, measure: measureProofs},
		{name: "revocation", logs: []shape{million}, measure: measureRevocation},
	}
}

type options struct {
	parts  []part
	logs   []shape
	window time.Duration
	rounds int

	keep, docs        string
	binary, tesseract string

	followers, watched int
}

func main() {
	o := options{parts: allParts()}
	flags := flag.NewFlagSet("bench", flag.ExitOnError)
	flags.Func("only", "run these `parts`, with commas between: "+partNames(), func(list string) (err error) {
		o.parts, err = parseList(list, findPart)
		return err
	})
	flags.Func("logs", "measure logs of these `sizes`, with commas between; 5000/100 has logged 5000, of which 100 are current", func(list string) (err error) {
		o.logs, err = parseList(list, parseShape)
		return err
	})
	flags.DurationVar(&o.window, "window", 5*time.Second, "length of each measurement under load")
	flags.IntVar(&o.rounds, "rounds", 3, "for sizes and peer, how many times to take each measurement, in rotation")
	flags.StringVar(&o.keep, "keep", "", "keep the grown logs in this `folder`, and use those that are there")
	flags.StringVar(&o.docs, "docs", "", "write the tables and the chart into the docs in this `folder`")
	flags.StringVar(&o.binary, "binary", "", "measure this ctstaple `program` (default: build it)")
	flags.StringVar(&o.tesseract, "tesseract", "", "TesseraCT's posix `program` (default: fetch and build it)")
	flags.IntVar(&o.followers, "followers", 1000, "for revocation, verifiers that follow one log")
	flags.IntVar(&o.watched, "watched", 10_000, "for revocation, connections that one verifier watches")
	_ = flags.Parse(os.Args[1:]) // it exits on an error
	if min(o.rounds, o.followers, o.watched) < 1 || o.window < time.Second || flags.NArg() > 0 {
		fmt.Fprintln(os.Stderr, "-rounds, -followers and -watched must be positive, -window at least 1s, and there are no arguments")
		os.Exit(2)
	}

	ctx, _ := signal.NotifyContext(context.Background(), os.Interrupt) // for as long as the process lasts
	log.SetOutput(quietAfter{ctx: ctx, to: os.Stderr})
	err := run(ctx, o)
	if errors.Is(err, errInterrupted) {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(130) // as a shell reports SIGINT
	}
	check(err)
}

func parseList[T any](list string, parse func(string) (T, error)) ([]T, error) {
	var items []T
	for text := range strings.SplitSeq(list, ",") {
		item, err := parse(text)
		if err != nil {
			return nil, err
		}
		items = append(items, item)
	}
	return items, nil
}

func findPart(name string) (part, error) {
	parts := allParts()
	i := slices.IndexFunc(parts, func(p part) bool { return p.name == name })
	if i < 0 {
		return part{}, fmt.Errorf("there is no part %q; the parts are %s", name, partNames())
	}
	return parts[i], nil
}

func partNames() string {
	var names []string
	for _, p := range allParts() {
		names = append(names, p.name)
	}
	return strings.Join(names, ", ")
}

func progress(what string) { fmt.Fprintln(log.Writer(), time.Now().Format(time.TimeOnly), what) }

// quietAfter drops what is written once ctx has ended. After an interrupt, staplers and verifiers
// would report for each certificate that their log has gone.
type quietAfter struct {
	ctx context.Context
	to  io.Writer
}

func (q quietAfter) Write(p []byte) (int, error) {
	select {
	case <-q.ctx.Done():
		return len(p), nil
	default:
		return q.to.Write(p)
	}
}

// allocations returns how many times f allocates.
func allocations(f func()) int { return int(testing.AllocsPerRun(1000, f)) }
