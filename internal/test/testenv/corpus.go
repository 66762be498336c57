package testenv

import (
	"os"
	"path/filepath"
	"testing"
)

// CorpusPath returns the path of one of the public test files, which are kept outside the
// repository, below $CTSTAPLE_CORPUS. It skips the test if that is unset.
func CorpusPath(tb testing.TB, elem ...string) string {
	tb.Helper()
	dir := os.Getenv("CTSTAPLE_CORPUS")
	if dir == "" {
		tb.Skip("set CTSTAPLE_CORPUS to the folder of public test files")
	}
	return filepath.Join(dir, filepath.Join(elem...))
}

// CorpusFile returns the contents of the file that CorpusPath names.
func CorpusFile(tb testing.TB, elem ...string) []byte {
	tb.Helper()
	data, err := os.ReadFile(CorpusPath(tb, elem...))
	if err != nil {
		tb.Fatal(err)
	}
	return data
}
