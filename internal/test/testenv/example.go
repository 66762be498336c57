package testenv

import (
	"fmt"
	"os"
	"slices"
	"testing"
)

// An ExampleT stands in for a test in an example, which is given none. It has only the methods
// that logtest calls.
type ExampleT struct {
	testing.TB
	cleanups []func()
}

// Helper does nothing.
func (*ExampleT) Helper() {}

// Fatal fails the example.
func (*ExampleT) Fatal(args ...any) { panic(fmt.Sprint(args...)) }

// Fatalf fails the example.
func (t *ExampleT) Fatalf(format string, args ...any) { t.Fatal(fmt.Sprintf(format, args...)) }

// Cleanup has End call f.
func (t *ExampleT) Cleanup(f func()) { t.cleanups = append(t.cleanups, f) }

// TempDir returns a folder that End removes.
func (t *ExampleT) TempDir() string {
	dir, err := os.MkdirTemp("", "ctstaple-example-")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// End cleans up.
func (t *ExampleT) End() {
	for _, f := range slices.Backward(t.cleanups) {
		f()
	}
}
