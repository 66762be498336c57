package main

import (
	"crypto/x509"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/proof"
)

func freeAddr() string {
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	defer l.Close()
	return l.Addr().String()
}

// A logFolder is a log that can be opened in this process or served by the real binary.
type logFolder struct {
	dir      logdir.Dir
	addr     string
	identity *proof.Log
}

func (b *bench) newLog() logFolder {
	f := logFolder{dir: logdir.Dir(must(os.MkdirTemp(b.dir, "log"))), addr: freeAddr()}
	f.identity = must(f.dir.Init("http://"+f.addr, []*x509.Certificate{b.issuer.Root}, logdir.DefaultValidFor))
	return f
}

func (b *bench) serve(f logFolder) *process {
	return b.start(f.addr, nil, "ctstaple", "log", "serve", "--dir", string(f.dir), "--listen", f.addr, "--crl-allow-private")
}

type process struct {
	cmd     *exec.Cmd
	exited  chan struct{}
	startUp time.Duration
}

// start returns once the program answers at addr.
func (b *bench) start(addr string, env []string, program string, args ...string) *process {
	output := must(os.CreateTemp(b.dir, program+"-output"))
	defer output.Close()
	p := &process{cmd: exec.CommandContext(b.ctx, filepath.Join(b.dir, program), args...), exited: make(chan struct{})}
	p.cmd.Env = append(os.Environ(), env...)
	p.cmd.Stderr = output
	p.cmd.Cancel = func() error { return p.cmd.Process.Signal(syscall.SIGTERM) }
	p.cmd.WaitDelay = 30 * time.Second
	began := time.Now()
	check(p.cmd.Start())
	go func() {
		defer close(p.exited)
		_ = p.cmd.Wait() // an early exit shows below, or as refusals
	}()
	for time.Since(began) < 5*time.Minute {
		if resp, err := http.Get("http://" + addr + api.PathRoots); err == nil {
			check(resp.Body.Close())
			p.startUp = time.Since(began)
			return p
		}
		select {
		case <-p.exited:
			panic(fmt.Sprintf("%s did not start:\n%s", program, must(os.ReadFile(output.Name()))))
		case <-time.After(20 * time.Millisecond):
		}
	}
	p.stop()
	panic(program + " took too long to start")
}

func (p *process) stop() {
	_ = p.cmd.Cancel() // it may have exited
	<-p.exited
}

// peakMiB returns the most memory that the process has had resident.
func (p *process) peakMiB() float64 {
	status := must(os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid)))
	return must(strconv.ParseFloat(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]), 64)) / 1024
}
