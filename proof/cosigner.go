package proof

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/scheme/cosign"
)

const (
	committeeFileVersion = 1 // of cosigner.json too
	maxCommitteeFile     = 256 << 10
	maxCosignerName      = 200
)

// A Cosigner is the public identity of a monitor that vouches for one log's certificates. It is
// immutable. Get one from [LoadCosigner], or from a [Committee].
type Cosigner struct {
	log  LogID
	file cosignerFile
	key  *cosign.PublicKey
}

type cosignerFile struct {
	Version    int    `json:"version"`
	Log        string `json:"log_id"`
	Name       string `json:"name"`
	URL        string `json:"url"`
	Key        []byte `json:"key"`
	Possession []byte `json:"proof_of_possession"`
}

// LoadCosigner reads a cosigner.json file.
func LoadCosigner(path string) (*Cosigner, error) {
	data, err := fileio.ReadFile(path, maxCommitteeFile)
	if err != nil {
		return nil, fmt.Errorf("reading cosigner description: %w", err)
	}
	cosigner, err := ParseCosigner(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return cosigner, nil
}

// ParseCosigner reads the contents of a cosigner.json file.
func ParseCosigner(data []byte) (*Cosigner, error) {
	data, err := checkDescription(data, cosignerJSON)
	if err != nil {
		return nil, err
	}
	var f cosignerFile
	if err := json.Unmarshal(data, &f); err != nil {
		return nil, notDescription(cosignerJSON, data, err)
	}
	return f.cosigner()
}

func (f cosignerFile) cosigner() (*Cosigner, error) {
	if err := checkVersion(f.Version, cosignerJSON); err != nil {
		return nil, err
	}
	log, err := parseLogID(f.Log)
	if err != nil {
		return nil, err
	}
	return NewCosigner(log, f.Name, f.URL, f.Key, f.Possession)
}

func parseLogID(text string) (LogID, error) {
	b, err := hex.DecodeString(text)
	if err != nil || len(b) != len(LogID{}) {
		return LogID{}, fmt.Errorf(`"log_id" must be %d hexadecimal digits`, 2*len(LogID{}))
	}
	return LogID(b), nil
}

// NewCosigner assembles an identity from the fields of cosigner.json, and checks the proof of
// possession. An empty name stands for the URL without its scheme.
func NewCosigner(log LogID, name, baseURL string, key, proofOfPossession []byte) (*Cosigner, error) {
	if !isBaseURL(baseURL) || !isPrintable(baseURL) {
		return nil, fmt.Errorf("a cosigner's URL must look like https://host[:port][/path], not %q", baseURL)
	}
	baseURL = strings.TrimRight(baseURL, "/")
	if name == "" {
		_, name, _ = strings.Cut(baseURL, "://")
	}
	if len(name) > maxCosignerName || !isPrintable(name) {
		return nil, fmt.Errorf("a cosigner's name must be at most %d bytes of printable text, not %q", maxCosignerName, name)
	}

	public, err := cosign.ParsePublicKey(key)
	if err != nil {
		return nil, fmt.Errorf("the key of cosigner %s: %w", name, err)
	}
	if err := public.VerifyPossession(proofOfPossession); err != nil {
		return nil, fmt.Errorf("the proof of possession of cosigner %s: %w", name, err)
	}

	file := cosignerFile{
		Version:    committeeFileVersion,
		Log:        log.String(),
		Name:       name,
		URL:        baseURL,
		Key:        public.Bytes(),
		Possession: slices.Clone(proofOfPossession),
	}
	return &Cosigner{log: log, file: file, key: public}, nil
}

// isPrintable reports whether text can go to a terminal or a log line as it is.
func isPrintable(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) })
}

// MarshalJSON returns the contents of cosigner.json.
func (c *Cosigner) MarshalJSON() ([]byte, error) { return json.Marshal(c.file) }

// LogID returns the ID of the log that it follows.
func (c *Cosigner) LogID() LogID { return c.log }

// Name returns what its operator calls it. It is printable, and no signature covers it.
func (c *Cosigner) Name() string { return c.file.Name }

// URL returns the base of its HTTP API, with no trailing slash.
func (c *Cosigner) URL() string { return c.file.URL }

// Key returns its public key, a compressed point of G2.
func (c *Cosigner) Key() []byte { return c.key.Bytes() }

// The public descriptions, which are easily given in each other's place.
const (
	logJSON       = "log.json"
	cosignerJSON  = "cosigner.json"
	committeeJSON = "committee.json"
)

// checkDescription returns data as UTF-8, if it is the wanted kind of file in a version that can be read.
func checkDescription(data []byte, want string) ([]byte, error) {
	data, err := fileio.DecodeText(data)
	if err != nil {
		return nil, err
	}
	var fields struct {
		Version        int             `json:"version"`
		Members        json.RawMessage `json:"members"`
		Possession     json.RawMessage `json:"proof_of_possession"`
		AccumulatorKey json.RawMessage `json:"accumulator_key"`
	}
	if err := json.Unmarshal(data, &fields); err != nil {
		return nil, notDescription(want, data, err)
	}

	got := want
	switch {
	case fields.Members != nil:
		got = committeeJSON
	case fields.Possession != nil:
		got = cosignerJSON
	case fields.AccumulatorKey != nil:
		got = logJSON
	}
	if got == cosignerJSON && want == committeeJSON {
		return nil, errors.New(`this is a cosigner.json file, not a committee.json: "ctstaple committee" makes one from such files`)
	}
	if got != want {
		return nil, fmt.Errorf("this is a %s file, not a %s", got, want)
	}
	return data, checkVersion(fields.Version, want)
}

// notDescription names the line of a mistake in the JSON, since people edit these files.
func notDescription(file string, data []byte, err error) error {
	var offset int64
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		offset = syntax.Offset
	} else if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		offset = mismatch.Offset
	}
	if offset == 0 {
		return fmt.Errorf("not a %s file: %w", file, err)
	}
	line := 1 + bytes.Count(data[:min(int(offset)-1, len(data))], []byte("\n"))
	return fmt.Errorf("not a %s file: line %d: %w", file, line, err)
}

func checkVersion(version int, file string) error {
	switch {
	case version > committeeFileVersion:
		return fmt.Errorf("%s has version %d and this release reads version %d: upgrade ctstaple", file, version, committeeFileVersion)
	case version != committeeFileVersion:
		return fmt.Errorf(`not a %s file: it has no valid "version"`, file)
	}
	return nil
}
