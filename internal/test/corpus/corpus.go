// Package corpus locates the public test files, which are kept outside the repository.
package corpus

import (
	"os"
	"path/filepath"
	"testing"
)

// Path returns the path of a file below $CTSTAPLE_CORPUS, and skips the test if that is unset.
func Path(tb testing.TB, elem ...string) string {
	tb.Helper()
	dir := os.Getenv("CTSTAPLE_CORPUS")
	if dir == "" {
		tb.Skip("set CTSTAPLE_CORPUS to the folder of public test files")
	}
	return filepath.Join(dir, filepath.Join(elem...))
}

// Read returns the contents of the file that Path names.
func Read(tb testing.TB, elem ...string) []byte {
	tb.Helper()
	data, err := os.ReadFile(Path(tb, elem...))
	if err != nil {
		tb.Fatal(err)
	}
	return data
}
