package manual

import (
	"errors"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ctstaple/ctstaple/internal/test/testenv"
)

// preamble declares what the snippets take for granted.
const preamble = `package snippets

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/quic-go/quic-go/http3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

var (
	log            *proof.Log
	v              *verifier.Verifier
	s              *stapler.Stapler
	server         *http.Server
	config         *tls.Config
	getCertificate func(*tls.ClientHelloInfo) (*tls.Certificate, error)
	certs          []tls.Certificate
	pool           *x509.CertPool
	target         string
)
`

// snippets returns a test file with every Go snippet of the pages. One that is a test runs.
func snippets(t *testing.T) []byte {
	source := []byte(preamble)
	for _, page := range pages() {
		for _, code := range captures("(?s)```go\n(.*?)```", read(page)) {
			source = fmt.Appendf(source, "\n//line %s:1\n", filepath.Base(page))
			if strings.HasPrefix(code, "func ") {
				source = append(source, code...)
			} else {
				source = fmt.Appendf(source, "func _() {\n%s%s}\n", code, uses(t, code))
			}
		}
	}
	return source
}

// uses returns statements that use each variable of a fragment, as the reader's next lines would.
func uses(t *testing.T, code string) (statements string) {
	fragment, err := parser.ParseExprFrom(token.NewFileSet(), "", "func() {\n"+code+"}", 0)
	if err != nil {
		t.Fatalf("%v in\n%s", err, code)
	}
	for _, statement := range fragment.(*ast.FuncLit).Body.List {
		if assign, ok := statement.(*ast.AssignStmt); ok && assign.Tok == token.DEFINE {
			for _, name := range assign.Lhs {
				statements += fmt.Sprintf("_ = %s\n", name)
			}
		}
	}
	return statements
}

func write(t *testing.T, path string, content []byte) string {
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func wantTestsPassed(t *testing.T, output string) {
	t.Helper()
	if !strings.Contains(output, "--- PASS") {
		t.Errorf("no snippet ran:\n%s", output)
	}
}

func TestSnippetsCompileAndPass(t *testing.T) {
	wantTestsPassed(t, run(t, root, nil, "go", "test", "-v", "-vet=off", write(t, filepath.Join(t.TempDir(), "snippets_test.go"), snippets(t))))
}

func TestInstall(t *testing.T) {
	testenv.NeedFull(t)
	bin := t.TempDir()
	run(t, root, []string{"GOBIN=" + bin}, "go", "install", "./cmd/ctstaple")
	run(t, t.TempDir(), nil, filepath.Join(bin, "ctstaple"), "demo")
}

// Other modules come from this machine's module cache, at this project's versions, so nothing is fetched.
func TestImportThroughAGitURL(t *testing.T) {
	git := testenv.Program(t, "git")
	repo := t.TempDir()
	user := t.TempDir()
	run(t, repo, nil, git, "init", "--quiet")
	for _, args := range [][]string{{"add", "--all"}, {"commit", "--quiet", "--message=Snapshot"}, {"tag", "v0.0.1"}} {
		run(t, repo, []string{"GIT_WORK_TREE=" + must(filepath.Abs(root)), "GIT_DIR=" + repo + "/.git", "GIT_CONFIG_GLOBAL=" + os.DevNull},
			git, append([]string{"-c", "user.name=test", "-c", "user.email=test@example.com"}, args...)...)
	}
	env := []string{
		"GIT_ALLOW_PROTOCOL=file", "GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://" + repo + ".insteadOf", "GIT_CONFIG_VALUE_0=https://" + module,
		"GONOPROXY=" + module, "GOSUMDB=off", "GOFLAGS=-mod=mod -modcacherw", "GOMODCACHE=" + t.TempDir(), "CGO_ENABLED=0",
		"GOPROXY=file://" + strings.TrimSpace(run(t, root, nil, "go", "env", "GOMODCACHE")) + "/cache/download",
	}
	write(t, filepath.Join(user, "go.mod"), []byte(strings.Replace(read(root+"/go.mod"), module, "example.com/user", 1)+"\nrequire "+module+" v0.0.1\n"))
	write(t, filepath.Join(user, "snippets_test.go"), snippets(t))
	wantTestsPassed(t, run(t, user, env, "go", "test", "-v", "-vet=off"))
}

// The README's `go mod tidy` would fetch the tests of dependencies, so -mod=mod completes go.mod instead.
func TestImportFromAClone(t *testing.T) {
	edit := captures("`go (mod edit [^`]+)`", read(root+"/README.md"))
	if len(edit) != 1 {
		t.Fatalf("the README has %d go mod edit commands, want 1", len(edit))
	}
	parent := t.TempDir()
	user := filepath.Join(parent, "user")
	if err := errors.Join(os.Mkdir(user, 0o700), os.Symlink(must(filepath.Abs(root)), filepath.Join(parent, "ctstaple"))); err != nil {
		t.Fatal(err)
	}
	write(t, filepath.Join(user, "main.go"), fmt.Appendf(nil, "package main\n\nimport _ %q\n\nfunc main() {}\n", module+"/verifier"))

	offline := []string{"GOPROXY=off", "GOSUMDB=off", "GOFLAGS=-mod=mod"}
	run(t, user, offline, "go", "mod", "init", "example.com/user")
	run(t, user, offline, "go", strings.Fields(edit[0])...)
	run(t, user, offline, "go", "build")

	// The program does not link gRPC, and still gets this module's version of it.
	const unlinked = "google.golang.org/grpc"
	if strings.Contains(run(t, user, offline, "go", "list", "-deps"), unlinked) {
		t.Errorf("the program links %s", unlinked)
	}
	got := run(t, user, offline, "go", "list", "-m", unlinked)
	want := run(t, root, nil, "go", "list", "-m", unlinked)
	if got != want {
		t.Errorf("the program requires %q, want %q", got, want)
	}
}
