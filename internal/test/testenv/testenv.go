// Package testenv gives tests what lies outside them: installed programs, a browser, free ports
// and public test files.
//
// Slow tests and those that need other programs run only with CTSTAPLE_FULL=1, which .ci/run
// sets. Then a missing program is a failure, not a skip.
package testenv

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"testing"
)

// Full reports whether the full suite was asked for.
func Full() bool { return os.Getenv("CTSTAPLE_FULL") == "1" }

// NeedFull skips the test outside the full suite.
func NeedFull(tb testing.TB) {
	tb.Helper()
	if !Full() {
		tb.Skip("slow or needs other programs: set CTSTAPLE_FULL=1, or use .ci/run")
	}
}

// Program returns the path of an installed program, in the full suite.
func Program(tb testing.TB, name string) string {
	tb.Helper()
	NeedFull(tb)
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if found, err := exec.LookPath(candidate); err == nil {
			return found
		}
	}
	tb.Fatalf("the full suite needs %s", name)
	return ""
}

// Build compiles one of this module's commands, such as "cmd/ctstaple", and returns its path.
func Build(tb testing.TB, dir string) string {
	tb.Helper()
	binary := filepath.Join(tb.TempDir(), path.Base(dir))
	if out, err := exec.Command("go", "build", "-ldflags=-s -w", "-o", binary, "github.com/ctstaple/ctstaple/"+dir).CombinedOutput(); err != nil {
		tb.Fatalf("building %s: %v\n%s", dir, err, out)
	}
	return binary
}

// Install builds another module's command, such as "example.com/cmd/tool@v1.2.3", and returns its
// path. The command's own go.mod decides its dependencies, and Go's caches make later builds quick.
func Install(tb testing.TB, command string) string {
	tb.Helper()
	NeedFull(tb)
	bin := tb.TempDir()
	cmd := exec.Command("go", "install", "-ldflags=-s -w", command)
	cmd.Env = append(os.Environ(), "GOBIN="+bin, "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		tb.Fatalf("building %s: %v\n%s", command, err, out)
	}
	pkg, _, _ := strings.Cut(command, "@")
	return filepath.Join(bin, path.Base(pkg))
}

// FreeAddr returns a loopback address that nothing listens on, for a program that must be told one.
// The port is below those that the system hands out, so no connection takes it meanwhile.
func FreeAddr(tb testing.TB) string {
	tb.Helper()
	var err error
	for range 100 {
		var l net.Listener
		l, err = net.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", 10_000+rand.N(22_000)))
		if err == nil {
			l.Close()
			return l.Addr().String()
		}
	}
	tb.Fatal(err)
	return ""
}
