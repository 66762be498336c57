package proof

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
)

const (
	logFileVersion = 1
	maxLogFile     = 64 << 10
	minValidFor    = time.Second
	maxValidFor    = 7 * 24 * time.Hour
)

// A LogID is the SHA-256 hash of a log's signing key, as in RFC 6962.
type LogID [32]byte

// String returns the ID in hexadecimal.
func (id LogID) String() string { return hex.EncodeToString(id[:]) }

// Hint returns the start of the ID.
func (id LogID) Hint() LogHint { return LogHint(id[:]) }

// A LogHint is the start of a LogID. It only picks the key to check a head with; the signature
// covers the whole ID.
type LogHint [8]byte

// String returns the hint in hexadecimal.
func (h LogHint) String() string { return hex.EncodeToString(h[:]) }

// A Log is the public identity of a log. It is immutable. Get one from [LoadLog] or [ParseLog].
type Log struct {
	id          LogID
	file        logFile
	validFor    time.Duration
	key         *ecdsa.PublicKey
	accumulator *accumulator.PublicKey
}

type logFile struct {
	Version        int    `json:"version"`
	URL            string `json:"url"`
	Key            []byte `json:"key"`
	AccumulatorKey []byte `json:"accumulator_key"`
	ValidFor       string `json:"valid_for"`
}

// LoadLog reads a log.json file.
func LoadLog(path string) (*Log, error) {
	data, err := fileio.ReadFile(path, maxLogFile)
	if err != nil {
		return nil, fmt.Errorf("reading log description: %w", err)
	}
	log, err := ParseLog(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return log, nil
}

// ParseLog reads the contents of a log.json file, for example one embedded in the program.
func ParseLog(data []byte) (*Log, error) {
	data, err := fileio.DecodeText(data)
	if err != nil {
		return nil, err
	}
	var f logFile
	if err := json.Unmarshal(data, &f); err != nil {
		return nil, fmt.Errorf("not a log.json file: %w", err)
	}
	switch {
	case f.Version > logFileVersion:
		return nil, fmt.Errorf("log.json has version %d and this release reads version %d: upgrade ctstaple", f.Version, logFileVersion)
	case f.Version != logFileVersion:
		return nil, errors.New(`not a log.json file: it has no valid "version"`)
	}
	validFor, err := time.ParseDuration(f.ValidFor)
	if err != nil {
		return nil, fmt.Errorf(`"valid_for" must be a duration such as "4h": %w`, err)
	}
	key, err := x509.ParsePKIXPublicKey(f.Key)
	if err != nil {
		return nil, errors.New(`"key" is missing or is not a DER public key`)
	}
	signing, _ := key.(*ecdsa.PublicKey)
	return NewLog(f.URL, signing, f.AccumulatorKey, validFor)
}

// NewLog assembles an identity from the fields of log.json.
func NewLog(baseURL string, key *ecdsa.PublicKey, accumulatorKey []byte, validFor time.Duration) (*Log, error) {
	if !isBaseURL(baseURL) {
		return nil, fmt.Errorf("the log's URL must look like https://host[:port][/path], not %q", baseURL)
	}
	if validFor < minValidFor || validFor > maxValidFor {
		return nil, fmt.Errorf("heads must be valid for between %v and %v, not %v", minValidFor, maxValidFor, validFor)
	}
	if key == nil || key.Curve != elliptic.P256() {
		return nil, errors.New("the log's signing key must be ECDSA P-256")
	}
	spki, err := x509.MarshalPKIXPublicKey(key)
	if err != nil {
		return nil, fmt.Errorf("the log's signing key: %w", err)
	}
	acc, err := accumulator.ParsePublicKey(accumulatorKey)
	if err != nil {
		return nil, fmt.Errorf("the log's accumulator key: %w", err)
	}

	file := logFile{
		Version:        logFileVersion,
		URL:            strings.TrimRight(baseURL, "/"),
		Key:            spki,
		AccumulatorKey: acc.Bytes(),
		ValidFor:       validFor.String(),
	}
	return &Log{id: sha256.Sum256(spki), file: file, validFor: validFor, key: key, accumulator: acc}, nil
}

func isBaseURL(text string) bool {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" {
		return false
	}
	return u.Hostname() != "" && u.User == nil && !strings.ContainsAny(text, "?#+ ")
}

// MarshalJSON returns the contents of log.json.
func (l *Log) MarshalJSON() ([]byte, error) { return json.Marshal(l.file) }

// ID returns the log's ID.
func (l *Log) ID() LogID { return l.id }

// URL returns the base of the log's HTTP API, with no trailing slash.
func (l *Log) URL() string { return l.file.URL }

// ValidFor returns how long each of the log's heads may be relied on.
func (l *Log) ValidFor() time.Duration { return l.validFor }

// PublicKey returns the key that signs heads and SCTs. The caller must not change it.
func (l *Log) PublicKey() *ecdsa.PublicKey { return l.key }

// AccumulatorKey returns s·G2, compressed.
func (l *Log) AccumulatorKey() []byte { return l.accumulator.Bytes() }

// signs reports whether sig is the log's signature of body as a statement of the given kind.
func (l *Log) signs(context signed.Context, body []byte, sig signed.Signature) bool {
	return signed.Verify(l.key, context.Message(l.id, l.file.AccumulatorKey, body), sig)
}
