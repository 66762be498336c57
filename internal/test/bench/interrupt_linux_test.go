package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/test/testenv"
)

func TestCtrlCLeavesOneLineAndNothingElse(t *testing.T) {
	testenv.NeedFull(t)
	bin := scratch(t.TempDir())
	bench := install(t.Context(), bin, "github.com/ctstaple/ctstaple/internal/test/bench", "bench")
	binary := install(t.Context(), bin, "github.com/ctstaple/ctstaple/cmd/ctstaple", "ctstaple")

	for _, try := range []struct {
		name, part, logs string
		after            string // the line of progress that Ctrl-C follows
		processes        int    // that run by then
	}{
		{name: "growing a log", part: "cache", logs: "20000", after: "growing a log"},
		{name: "with a committee", part: "committee", logs: "2000", after: "logging 2,000", processes: 4},
		{name: "with followers", part: "revocation", logs: "100", after: "200 followers", processes: 1},
	} {
		t.Run(try.name, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
			defer cancel()
			keep := t.TempDir()
			cmd := exec.CommandContext(ctx, bench, "-binary", binary, "-keep", keep, "-only", try.part, "-logs", try.logs, "-followers", "200")
			cmd.SysProcAttr = ownGroup()
			var stdout bytes.Buffer
			cmd.Stdout = &stdout
			lines := bufio.NewScanner(must(cmd.StderrPipe()))
			check(cmd.Start())
			for lines.Scan() {
				if strings.Contains(lines.Text(), try.after) {
					break
				}
			}
			if got := processesOf(binary); got != try.processes {
				t.Errorf("%d processes run before Ctrl-C, not %d", got, try.processes)
			}

			check(syscall.Kill(-cmd.Process.Pid, syscall.SIGINT)) // to the group, as a terminal does
			var rest []string
			for lines.Scan() {
				rest = append(rest, lines.Text())
			}
			err := cmd.Wait()

			if cmd.ProcessState.ExitCode() != 130 {
				t.Errorf("it ended with %v", err)
			}
			if got := strings.Join(rest, "\n") + stdout.String(); got != "bench: interrupted" {
				t.Errorf("it printed:\n%s", got)
			}
			if got := processesOf(binary); got != 0 {
				t.Errorf("%d processes are left", got)
			}
			if left := must(os.ReadDir(keep)); len(left) != 1 || left[0].Name() != "ca.json" {
				t.Errorf("it left %v", left)
			}
		})
	}
}

// processesOf counts the processes that run a program.
func processesOf(program string) (n int) {
	for _, link := range must(filepath.Glob("/proc/[0-9]*/exe")) {
		if path, err := os.Readlink(link); err == nil && path == program {
			n++
		}
	}
	return n
}

func TestAnInterruptEndsAPartThatWaits(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	var p *process
	started := make(chan struct{})
	stuck := part{measure: func(_ context.Context, r rig, _ []shape) []*table {
		p = r.launcher.start("600")
		close(started)
		interrupt()
		<-t.Context().Done()
		return nil
	}}

	err := run(ctx, options{parts: []part{stuck}, binary: "sleep"})
	if !errors.Is(err, errInterrupted) {
		t.Fatalf("got %v", err)
	}
	<-started
	select {
	case <-p.exited:
	default:
		t.Error("its process is left")
	}
}

func TestAWorkersFailureEndsTheRunWithItsCause(t *testing.T) {
	failing := part{measure: func(context.Context, rig, []shape) []*table {
		parallel(4, 100, func(int) { panic("out of order") })
		return nil
	}}
	err := run(t.Context(), options{parts: []part{failing}, binary: "unused"})
	if err == nil || !strings.Contains(err.Error(), "out of order") {
		t.Errorf("got %v", err)
	}
}
