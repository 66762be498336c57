package manual

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/test/testenv"
)

const (
	buildPatience = 15 * time.Minute // the first step may compile Caddy
	stepPatience  = time.Minute
)

// A step is a block of commands, and the block of output that follows it. With no such block, the
// commands must print nothing.
type step struct{ commands, output string }

func stepsOf(t *testing.T, page string) (steps []step) {
	for _, block := range regexp.MustCompile("(?ms)^```(sh|text)\n(.*?)^```$").FindAllStringSubmatch(page, -1) {
		kind, content := block[1], block[2]
		switch {
		case kind == "sh":
			steps = append(steps, step{commands: content})
		case len(steps) == 0 || steps[len(steps)-1].output != "":
			t.Fatalf("no commands print this:\n%s", content)
		default:
			steps[len(steps)-1].output = content
		}
	}
	return steps
}

// printed reports whether output is what the page shows, where … stands for any text within a line.
func (s step) printed(output string) bool {
	pattern := strings.ReplaceAll(regexp.QuoteMeta(s.output), "…", ".*")
	return regexp.MustCompile(`\A` + pattern + `\z`).MatchString(output)
}

// A shell is one bash that runs step after step, as a reader's terminal does.
type shell struct {
	dir      string
	scripts  io.Writer
	finished chan struct{} // receives after each script, and is closed when bash exits
}

// readScripts runs each file that is named on standard input, and ends its jobs when it exits.
const readScripts = `
trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT
while read -r script; do
	source "$script" </dev/null >"$script.out" 2>&1
	echo
done`

func newShell(t *testing.T) *shell {
	dir := t.TempDir()
	ctx, cancel := context.WithCancel(context.Background())
	cmd := exec.CommandContext(ctx, testenv.Program(t, "bash"), "-c", readScripts)
	cmd.Dir = root
	cmd.Env = append(os.Environ(), "TMPDIR="+dir, "XDG_DATA_HOME="+dir, "NO_PROXY=*", "no_proxy=*")
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = stepPatience
	s := &shell{dir: dir, scripts: must(cmd.StdinPipe()), finished: make(chan struct{}, 1)}
	lines := bufio.NewScanner(must(cmd.StdoutPipe()))
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		cancel()
		_ = cmd.Wait() // it ends by the signal
	})

	go func() {
		defer close(s.finished)
		for lines.Scan() {
			s.finished <- struct{}{}
		}
	}()
	return s
}

// run returns what the commands printed, and whether they finished in time.
func (s *shell) run(t *testing.T, name, commands string, patience time.Duration) (output string, finished bool) {
	script := write(t, filepath.Join(s.dir, name), []byte(commands))
	write(t, script+".out", nil)
	fmt.Fprintln(s.scripts, script)
	select {
	case _, finished = <-s.finished:
	case <-time.After(patience):
	}
	return read(script + ".out"), finished
}

// serverLogs returns what the tutorial's servers have written to their files.
func (s *shell) serverLogs() (all string) {
	for _, file := range must(filepath.Glob(s.dir + "/*/*.log")) {
		all += fmt.Sprintf("\n%s:\n%s", filepath.Base(file), read(file))
	}
	return all
}

// wantPortsFree keeps the page's commands from reaching some other program.
func wantPortsFree(t *testing.T, page string) {
	for _, port := range captures(`\b(7\d{3})\b`, page) {
		listener, err := net.Listen("tcp", "127.0.0.1:"+port)
		if err != nil {
			t.Fatalf("the tutorial needs port %s: %v", port, err)
		}
		listener.Close()
	}
}

func TestTutorial(t *testing.T) {
	testenv.Program(t, "openssl")
	testenv.Program(t, "curl")
	page := read(root + "/docs/tutorial.md")
	wantPortsFree(t, page)
	steps := stepsOf(t, page)
	if len(steps) == 0 {
		t.Fatal("the page has no commands")
	}

	terminal := newShell(t)
	patience := buildPatience
	for i, step := range steps {
		output, finished := terminal.run(t, fmt.Sprint("step-", i), step.commands, patience)
		if !finished || !step.printed(output) {
			t.Fatalf("the commands\n%s\nprinted (finished: %v)\n%s\nand the page shows\n%s%s",
				step.commands, finished, output, step.output, terminal.serverLogs())
		}
		patience = stepPatience
	}
	wantPortsFree(t, page) // the last step stops all that the others started
}
