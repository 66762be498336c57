//go:build unix

package faults

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"sync"
	"syscall"
	"time"

	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

// A process is a running command, as a rule "ctstaple log serve". As a handler it is a proxy to that.
type process struct {
	http.Handler
	site   *site
	cmd    *exec.Cmd
	logs   lockedBuffer
	exited chan struct{}
}

func (s *site) spawn(args ...string) *process {
	s.t.Helper()
	return s.spawnCommand(append([]string{"log", "serve", "--json", "--dir", string(s.dir), "--listen", "127.0.0.1:0"}, args...)...)
}

func (s *site) spawnCommand(args ...string) *process {
	s.t.Helper()
	self, err := os.Executable()
	check(s.t, err)
	p := &process{site: s, exited: make(chan struct{})}
	p.cmd = exec.Command(self, args...)
	p.cmd.Env = append(os.Environ(), asCommand+"=1")
	p.cmd.Stderr = &p.logs
	check(s.t, p.cmd.Start())
	go func() {
		defer close(p.exited)
		_ = p.cmd.Wait() // ProcessState has the result
	}()
	s.t.Cleanup(func() {
		p.kill()
		if s.t.Failed() {
			s.t.Logf("process %d:\n%s", p.cmd.Process.Pid, &p.logs)
		}
	})
	return p
}

// serving waits for the process to listen or to exit.
func (p *process) serving() bool {
	p.site.t.Helper()
	pattern := regexp.MustCompile(`"msg":"serving","address":"([^"]+)"`)
	var match []string
	eventually(p.site.t, "the log to start", time.Minute, func() bool {
		match = pattern.FindStringSubmatch(p.logs.String())
		return match != nil || p.gone()
	})
	if match != nil {
		p.Handler = proxyTo(match[1])
	}
	return match != nil
}

// proxyTo reads each request whole before it passes it on. An HTTP/1 server closes a request's body
// when the answer begins, and a ReverseProxy that has yet to see that body's end then cuts the
// answer short (golang/go#40747).
func proxyTo(address string) http.Handler {
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: address})
	proxy.ErrorLog = log.New(io.Discard, "", 0)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		if err != nil {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		whole := r.Clone(r.Context())
		whole.Body = io.NopCloser(bytes.NewReader(body))
		proxy.ServeHTTP(w, whole)
	})
}

// start runs a log and routes the site's requests to it.
func (s *site) start(args ...string) *process {
	s.t.Helper()
	p := s.spawn(args...)
	if !p.serving() {
		s.t.Fatal("the log did not start")
	}
	s.route(p)
	return p
}

func (s *site) wantNoStart(why string, args ...string) {
	s.t.Helper()
	p := s.spawn(args...)
	if p.serving() || p.cmd.ProcessState.ExitCode() != 2 {
		s.t.Fatalf("the log should have refused to start with %q", why)
	}
	wantError(s.t, errors.New(p.logs.String()), why)
}

func (p *process) gone() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

func (p *process) signal(sig syscall.Signal) {
	p.site.t.Helper()
	check(p.site.t, p.cmd.Process.Signal(sig))
}

func (p *process) kill() {
	_ = p.cmd.Process.Kill() // it may have exited
	<-p.exited
}

func (p *process) stop() {
	p.site.t.Helper()
	p.signal(syscall.SIGTERM)
	<-p.exited
	if !p.cmd.ProcessState.Success() {
		p.site.t.Fatalf("the log stopped with %v", p.cmd.ProcessState)
	}
}

func (p *process) ready() bool { return get(p, "/readyz").Code == http.StatusOK }

func (s *site) verify(status int, args ...string) string {
	s.t.Helper()
	return s.command(status, append([]string{"log", "verify", "--dir", string(s.dir)}, args...)...)
}

// load keeps writing and reading until stop is called. An outage is no failure; any alarm is.
func (s *site) load() (stop func()) {
	ctx, cancel := context.WithCancel(s.t.Context())
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for n := 0; ctx.Err() == nil; n++ {
				if err := s.visit(ctx, n); err != nil && ctx.Err() == nil {
					if !isOutage(err) {
						s.t.Errorf("under load: %v", err)
						return
					}
					time.Sleep(10 * time.Millisecond)
				}
			}
		})
	}
	stop = func() {
		cancel()
		wg.Wait()
	}
	s.t.Cleanup(stop)
	return stop
}

func (s *site) visit(ctx context.Context, n int) error {
	c := s.issue()
	if err := s.submit(ctx, c); err != nil {
		return err
	}
	switch n % 4 {
	case 0:
		return s.revoke(ctx, c, proof.Withdrawn)
	case 1:
		return s.revoke(ctx, c, proof.KeyCompromise)
	case 2:
		_, err := s.client.Prove(ctx, []logclient.Cert{c.Cert})
		return err
	}
	return nil
}

func isOutage(err error) bool {
	if e, ok := errors.AsType[*logclient.Error](err); ok {
		return e.StatusCode == http.StatusBadGateway || e.StatusCode == http.StatusServiceUnavailable && e.RetryAfter > 0
	}
	_, network := errors.AsType[*url.Error](err)
	return network || errors.Is(err, io.ErrUnexpectedEOF)
}

// awaitWrites returns how long the log took to acknowledge n more certificates.
func (s *site) awaitWrites(n int, limit time.Duration) time.Duration {
	s.t.Helper()
	want := s.promised() + n
	return eventually(s.t, "writes", limit, func() bool { return s.promised() >= want })
}
