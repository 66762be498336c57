package evidence

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/proof"
)

// golden returns a file of each kind, as the monitor's tests got them from a dishonest log.
func golden(tb testing.TB) (*proof.Log, map[Kind][]byte) {
	log, err := proof.LoadLog("testdata/log.json")
	if err != nil {
		tb.Fatal(err)
	}
	files := make(map[Kind][]byte)
	for _, kind := range []Kind{
		ConflictingHeads, Fork, BadHead, BadEntry, BlockedKey, SwappedCertificate, HiddenCertificate,
		NoAuthority, ForgedCurrency, ForgedAbsence, BrokenSCT,
	} {
		files[kind], err = os.ReadFile(filepath.Join("testdata", string(kind)+".json"))
		if err != nil {
			tb.Fatal(err)
		}
	}
	return log, files
}

func TestGoldenFilesConvictTheirLogOnly(t *testing.T) {
	log, files := golden(t)
	other, err := proof.NewLog(log.URL(), &testca.NewKey().PublicKey, accumulator.GenerateSecret().Public().Bytes(), log.ValidFor())
	if err != nil {
		t.Fatal(err)
	}
	for kind, data := range files {
		f, err := Parse(data)
		if err != nil || f.Kind != kind {
			t.Fatalf("%s: parsed as %q, %v", kind, f.Kind, err)
		}
		if finding, err := f.Verify(log); err != nil || finding == "" {
			t.Errorf("%s: %q, %v", kind, finding, err)
		}
		if _, err := f.Verify(other); !errors.Is(err, ErrNotShown) || !errors.Is(err, proof.ErrUnknownLog) {
			t.Errorf("%s against another log: %v", kind, err)
		}
		if again, err := f.Marshal(); err != nil || string(again) != string(data) {
			t.Errorf("%s is now written as %s, %v", kind, again, err)
		}
	}
}

func TestParseNamesTheCause(t *testing.T) {
	for text, want := range map[string]string{
		`{"version": 2, "head": 7}`:                   "upgrade ctstaple",
		`{"version": 1, "kind": "rudeness"}`:          `"kind"`,
		`{"kind": "fork"}`:                            `"version"`,
		`{"version": 1, "kind": "fork"`:               "not an evidence file",
		"[" + strings.Repeat("0,", maxParts+1) + "0]": "parts",
	} {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40s: got %v, want %q", text, err, want)
		}
	}
}

func FuzzVerify(f *testing.F) {
	log, files := golden(f)
	for _, data := range files {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		file, err := Parse(data)
		if err != nil {
			return
		}
		if finding, err := file.Verify(log); (finding == "") != errors.Is(err, ErrNotShown) {
			t.Errorf("got both or neither of %q and %v", finding, err)
		}
	})
}
