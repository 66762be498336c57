package main

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"time"
)

// A launcher starts the programs that are measured. They are told to stop when its context ends.
type launcher struct {
	ctx     context.Context
	scratch scratch // takes what they print
	binary  string  // ctstaple

	mu      sync.Mutex // guards started, and is held while a process starts
	started []*process
}

func (l *launcher) launch(env []string, program string, args ...string) *process {
	output := must(os.CreateTemp(string(l.scratch), "output"))
	defer output.Close()
	p := &process{cmd: exec.CommandContext(l.ctx, program, args...), output: output.Name(), exited: make(chan struct{})}
	p.cmd.Env = append(os.Environ(), env...)
	p.cmd.Stdout = output
	p.cmd.Stderr = output
	p.cmd.SysProcAttr = ownGroup()
	// Only once, since ctstaple takes a second signal as an order to end without closing its store.
	p.cmd.Cancel = sync.OnceValue(func() error { return p.cmd.Process.Signal(syscall.SIGTERM) })
	p.cmd.WaitDelay = 30 * time.Second

	l.mu.Lock()
	defer l.mu.Unlock()
	p.began = time.Now()
	check(p.cmd.Start())
	l.started = append(l.started, p)
	go func() {
		defer close(p.exited)
		_ = p.cmd.Wait() // ProcessState has the outcome
		p.elapsed = time.Since(p.began)
	}()
	go p.watchMemory()
	return p
}

// wait returns once every process has exited. Call it after the context has ended, when no more can start.
func (l *launcher) wait() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, p := range l.started {
		<-p.exited
	}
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
	cmd.Env = append(os.Environ(), "GOBIN="+bin, "GOTMPDIR="+bin) // an interrupted build leaves its files behind
	cmd.Stderr = os.Stderr
	check(cmd.Run())
	return filepath.Join(bin, program)
}
