package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/pki/certtext"
)

// An output prints results on standard output, as text or as JSON, and all else on standard error.
type output struct {
	stdout, stderr io.Writer
	json           bool // --json
}

// A result is something that a command prints. With --json it is encoded by its field tags.
type result interface{ text() string }

func (o *output) print(r result) error {
	if o.json {
		return json.NewEncoder(o.stdout).Encode(r)
	}
	_, err := fmt.Fprintln(o.stdout, strings.TrimSuffix(r.text(), "\n"))
	return err
}

// answer prints r, and returns errNo unless the answer is yes.
func (o *output) answer(r result, yes bool) error {
	if err := o.print(r); err != nil {
		return err
	}
	if !yes {
		return errNo
	}
	return nil
}

// printError prints each line of err, which may be nil, but for errNo and errReported.
func (o *output) printError(prefix string, err error) {
	if err == nil {
		return
	}
	for line := range strings.SplitSeq(err.Error(), "\n") {
		if line != errNo.Error() && line != errReported.Error() {
			fmt.Fprintf(o.stderr, "ctstaple: %s%s\n", prefix, certtext.Printable(line))
		}
	}
}

func (o *output) warn(err error) { o.printError("warning: ", err) }

// logger returns the logger of a command that keeps running.
func (o *output) logger() *slog.Logger {
	if o.json {
		return slog.New(slog.NewJSONHandler(o.stderr, nil))
	}
	return slog.New(slog.NewTextHandler(o.stderr, nil))
}

// alertSink returns the sink that prints a monitor's alerts.
func (o *output) alertSink() alert.Sink { return &alert.Printer{Out: o.stdout, JSON: o.json} }

// field formats one line of details under a headline.
func field(name, value string) string { return fmt.Sprintf("  %-12s %s\n", name, value) }

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func stapleSizeField(size, presenceSize int) string {
	return field("size", fmt.Sprintf("%d bytes, of which %d are the proof of presence", size, presenceSize))
}

func summaryFields(s certtext.Summary) string {
	return field("names", strings.Join(s.Names, ", ")) +
		field("issuer", s.Issuer) +
		field("serial", s.Serial) +
		field("valid", stamp(s.NotBefore)+" to "+stamp(s.NotAfter)) +
		field("key", s.Key+", SHA-256 "+s.KeySHA256)
}
