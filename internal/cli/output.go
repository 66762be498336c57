package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/logclient"
)

// errNo is the answer no, already printed: exit status 1. Any other error is exit status 2.
var errNo = errors.New("no")

// no marks err as the reason for the answer no.
func no(err error) error { return errors.Join(errNo, err) }

// noIfRefused marks a log's lasting refusal as the answer no.
func noIfRefused(err error) error {
	if e, ok := errors.AsType[*logclient.Error](err); ok && !e.Temporary() {
		return no(err)
	}
	return err
}

func (a *app) exit(err error) int {
	a.complain("", err)
	switch {
	case err == nil:
		return 0
	case errors.Is(err, errNo):
		return 1
	}
	return 2
}

// errReported is a failure to tell that has been printed already.
var errReported = errors.New("could not tell")

// complain prints each line of err but the markers.
func (a *app) complain(prefix string, err error) {
	if err == nil {
		return
	}
	for line := range strings.SplitSeq(err.Error(), "\n") {
		if line != errNo.Error() && line != errReported.Error() {
			fmt.Fprintf(a.stderr, "ctstaple: %s%s\n", prefix, certtext.Printable(line))
		}
	}
}

// A result is printed as JSON or as text.
type result interface{ text() string }

func (a *app) print(r result) error {
	if a.json {
		return json.NewEncoder(a.stdout).Encode(r)
	}
	_, err := fmt.Fprintln(a.stdout, strings.TrimSuffix(r.text(), "\n"))
	return err
}

// logger returns the logger of a command that keeps running.
func (a *app) logger() *slog.Logger {
	if a.json {
		return slog.New(slog.NewJSONHandler(a.stderr, nil))
	}
	return slog.New(slog.NewTextHandler(a.stderr, nil))
}

// field formats one line of details under a headline.
func field(name, value string) string { return fmt.Sprintf("  %-12s %s\n", name, value) }

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func summaryFields(s certtext.Summary) string {
	return field("names", strings.Join(s.Names, ", ")) +
		field("issuer", s.Issuer) +
		field("serial", s.Serial) +
		field("valid", stamp(s.NotBefore)+" to "+stamp(s.NotAfter)) +
		field("key", s.Key+", SHA-256 "+s.KeySHA256)
}
