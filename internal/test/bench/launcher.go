package main

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"
)

// A launcher starts the programs that are measured. They are told to stop when its context ends.
type launcher struct {
	ctx     context.Context
	scratch scratch // takes what they print
	binary  string  // ctstaple
}

func (l *launcher) launch(env []string, program string, args ...string) *process {
	output := must(os.CreateTemp(string(l.scratch), "output"))
	defer output.Close()
	p := &process{cmd: exec.CommandContext(l.ctx, program, args...), output: output.Name(), exited: make(chan struct{})}
	p.cmd.Env = append(os.Environ(), env...)
	p.cmd.Stdout = output
	p.cmd.Stderr = output
	p.cmd.Cancel = func() error { return p.cmd.Process.Signal(syscall.SIGTERM) }
	p.cmd.WaitDelay = 30 * time.Second

	p.began = time.Now()
	check(p.cmd.Start())
	go func() {
		defer close(p.exited)
		_ = p.cmd.Wait() // ProcessState has the outcome
		p.elapsed = time.Since(p.began)
	}()
	go p.watchMemory()
	return p
}

// start launches a ctstaple command.
func (l *launcher) start(args ...string) *process { return l.launch(nil, l.binary, args...) }

// complete runs a ctstaple command, which must succeed.
func (l *launcher) complete(args ...string) *process {
	p := l.start(args...)
	<-p.exited
	if !p.cmd.ProcessState.Success() {
		p.fail("failed")
	}
	return p
}

// install builds a package, and returns the path of its program.
func install(ctx context.Context, into scratch, pkg, program string) string {
	progress("building " + pkg)
	bin := must(filepath.Abs(string(into)))
	cmd := exec.CommandContext(ctx, "go", "install", pkg)
	cmd.Env = append(os.Environ(), "GOBIN="+bin)
	cmd.Stderr = os.Stderr
	check(cmd.Run())
	return filepath.Join(bin, program)
}
