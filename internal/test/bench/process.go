package main

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
)

// freeAddr avoids 127.0.0.1, whose ports every outgoing connection draws on, so that a kept
// address is still free in a later run.
func freeAddr() string {
	l := must(net.Listen("tcp", "127.0.0.9:0"))
	defer l.Close()
	return l.Addr().String()
}

// A process is a program that is being measured.
type process struct {
	cmd    *exec.Cmd
	output string // the path of what it prints
	began  time.Time

	exited  chan struct{}
	elapsed time.Duration // set when it exits

	mu   sync.Mutex // guards peak
	peak memory
}

// memory is resident bytes. The kernel can take back those of files at any time.
type memory struct{ anonymous, file int64 }

func (p *process) fail(how string) {
	panic(fmt.Sprintf("%v %s:\n%s", p.cmd.Args, how, must(os.ReadFile(p.output))))
}

// awaitLog returns once the process answers as a log at addr.
func (p *process) awaitLog(addr string) { p.await("http://" + addr + api.PathRoots) }

// await returns once url answers with 200 OK.
func (p *process) await(url string) {
	for {
		if resp, err := http.Get(url); err == nil {
			check(resp.Body.Close())
			if resp.StatusCode == http.StatusOK {
				return
			}
		}
		select {
		case <-p.exited:
			p.fail("did not start")
		case <-time.After(2*time.Millisecond + time.Since(p.began)/200):
		}
	}
}

func (p *process) stop() {
	_ = p.cmd.Cancel() // it may have exited
	<-p.exited
}

func (p *process) kill() {
	check(p.cmd.Process.Kill())
	<-p.exited
}

// watchMemory takes samples, since the kernel keeps a peak only of both kinds together.
func (p *process) watchMemory() {
	pattern := regexp.MustCompile(`RssAnon:\s*(\d+) kB\s*RssFile:\s*(\d+) kB`)
	bytes := func(kibibytes []byte) int64 { return must(strconv.ParseInt(string(kibibytes), 10, 64)) << 10 }
	for {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid)) // empty once it has exited
		if match := pattern.FindSubmatch(status); match != nil {
			p.mu.Lock()
			p.peak.anonymous = max(p.peak.anonymous, bytes(match[1]))
			p.peak.file = max(p.peak.file, bytes(match[2]))
			p.mu.Unlock()
		}
		select {
		case <-p.exited:
			return
		case <-time.After(20 * time.Millisecond):
		}
	}
}

func (p *process) peakMemory() memory {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.peak
}

// cpu returns the processor time that the process has used, its own and the kernel's.
func (p *process) cpu() time.Duration {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.cmd.Process.Pid))
	if err != nil {
		<-p.exited
		return p.cmd.ProcessState.UserTime() + p.cmd.ProcessState.SystemTime()
	}
	return cpuIn(stat)
}

func ownCPU() time.Duration { return cpuIn(must(os.ReadFile("/proc/self/stat"))) }

func cpuIn(stat []byte) time.Duration {
	const user, system, tick = 11, 12, 10 * time.Millisecond // see proc_pid_stat(5)
	afterName := string(stat[strings.LastIndexByte(string(stat), ')')+1:])
	fields := strings.Fields(afterName)
	return time.Duration(must(strconv.Atoi(fields[user]))+must(strconv.Atoi(fields[system]))) * tick
}
