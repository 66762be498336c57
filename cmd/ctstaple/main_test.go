package main

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"ctstaple": main}) }

// Each script starts with a CA in roots.pem, a free address in $ADDR and sample files in $EVIDENCE.
func TestScripts(t *testing.T) {
	ca, err := testca.New(time.Now)
	if err != nil {
		t.Fatal(err)
	}
	evidence, err := filepath.Abs("../../internal/audit/evidence/testdata")
	if err != nil {
		t.Fatal(err)
	}
	testscript.Run(t, testscript.Params{
		Dir: "testdata",
		Setup: func(env *testscript.Env) error {
			env.Setenv("ADDR", testenv.FreeAddr(t))
			env.Setenv("EVIDENCE", evidence)
			return os.WriteFile(env.WorkDir+"/roots.pem", certfile.EncodeChain([][]byte{ca.Root.Raw}), 0o644)
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"issue":        func(ts *testscript.TestScript, _ bool, args []string) { issue(ts, ca, args[0], args[1:]) },
			"list":         func(ts *testscript.TestScript, _ bool, args []string) { list(ts, ca, args[0]) },
			"strangerlist": strangerList,
			"address":      func(ts *testscript.TestScript, _ bool, args []string) { address(t, ts, args) },
			"https":        https,
			"exits":        exits,
			"ready":        ready,
			"mode":         mode,
			"concat":       concat,
			"await":        await,
		},
	})
}

// issue FILE NAME... writes FILE.pem, FILE.leaf and FILE.key.
func issue(ts *testscript.TestScript, ca *testca.CA, file string, names []string) {
	cert, err := ca.Sign(ca.Template(names...), nil)
	ts.Check(err)
	key, err := x509.MarshalPKCS8PrivateKey(cert.PrivateKey)
	ts.Check(err)
	ts.Check(os.WriteFile(ts.MkAbs(file+".pem"), certfile.EncodeChain(cert.Certificate), 0o644))
	ts.Check(os.WriteFile(ts.MkAbs(file+".leaf"), certfile.EncodeChain(cert.Certificate[:1]), 0o644))
	ts.Check(os.WriteFile(ts.MkAbs(file+".key"), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))
}

// exits STATUS COMMAND... runs a command that must end with that status.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	err := ts.Exec(args[1], args[2:]...)
	if e, ok := errors.AsType[*exec.ExitError](err); !ok || strconv.Itoa(e.ExitCode()) != args[0] {
		ts.Fatalf("got %v, want exit status %s", err, args[0])
	}
}

func eventually(ts *testscript.TestScript, what string, done func() bool) {
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			ts.Fatalf("gave up waiting for %s", what)
		}
	}
}

// address VARIABLE... puts a free address in each.
func address(t *testing.T, ts *testscript.TestScript, variables []string) {
	for _, variable := range variables {
		ts.Setenv(variable, testenv.FreeAddr(t))
	}
}

// ready [ADDRESS] waits for a cosigner, or for the log at $ADDR.
func ready(ts *testscript.TestScript, _ bool, args []string) {
	addr := append(args, ts.Getenv("ADDR"))[0]
	eventually(ts, addr, func() bool {
		resp, err := http.Get("http://" + addr + "/readyz")
		return err == nil && resp.Body.Close() == nil && resp.StatusCode == http.StatusOK
	})
}

// await FILE SIZE waits for a file to have that many bytes.
func await(ts *testscript.TestScript, _ bool, args []string) {
	size, err := strconv.ParseInt(args[1], 10, 64)
	ts.Check(err)
	eventually(ts, args[0], func() bool {
		info, err := os.Stat(ts.MkAbs(args[0]))
		return err == nil && info.Size() >= size
	})
}

// mode PERMISSIONS FILE checks a file's permissions.
func mode(ts *testscript.TestScript, _ bool, args []string) {
	info, err := os.Stat(ts.MkAbs(args[1]))
	ts.Check(err)
	if info.Mode().String() != args[0] {
		ts.Fatalf("%s has mode %v", args[1], info.Mode())
	}
}

// concat OUT FILE... joins files.
func concat(ts *testscript.TestScript, _ bool, args []string) {
	var joined string
	for _, file := range args[1:] {
		joined += ts.ReadFile(file)
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(joined), 0o600))
}
