package alert

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/certtext"
)

const (
	sendTimeout = 30 * time.Second
	maxOutput   = 1024 // bytes of a command's output that its error quotes
)

// A Sink delivers alerts. It is safe for concurrent use.
type Sink interface {
	// Name tells sinks apart from one run to the next. It holds no secret.
	Name() string

	// Send returns nil once the alert is delivered.
	Send(context.Context, Alert) error
}

// errSlowDown means that a receiver wants no more alerts for the moment.
var errSlowDown = errors.New("it answered 429 Too Many Requests")

// A Printer writes alerts as text or as JSON lines.
type Printer struct {
	Out  io.Writer
	JSON bool
	mu   sync.Mutex // guards writes to Out
}

// Name implements Sink.
func (*Printer) Name() string { return "output" }

// Send implements Sink.
func (p *Printer) Send(_ context.Context, a Alert) (err error) {
	data := []byte(a.Text())
	if p.JSON {
		data, err = a.line()
		if err != nil {
			return err
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	_, err = p.Out.Write(data)
	return err
}

// A Command is the path of a program that is run for each alert, with no shell and no arguments.
// It gets the alert as JSON on standard input, and parts of it in the environment.
type Command string

// NewCommand finds a program as a shell would.
func NewCommand(program string) (Command, error) {
	path, err := exec.LookPath(program)
	if err != nil {
		return "", fmt.Errorf("the alert command must be one program, with no arguments: %w", err)
	}
	return Command(path), nil
}

// Name implements Sink.
func (c Command) Name() string { return "command " + string(c) }

// Send implements Sink.
func (c Command) Send(ctx context.Context, a Alert) error {
	line, err := a.line()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()

	var output prefixBuffer
	cmd := exec.CommandContext(ctx, string(c))
	cmd.Stdin = bytes.NewReader(line)
	cmd.Stdout = &output
	cmd.Stderr = &output
	cmd.WaitDelay = time.Second
	cmd.Env = append(os.Environ(),
		"CTSTAPLE_ALERT_ID="+a.ID, "CTSTAPLE_ALERT_KIND="+string(a.Kind), "CTSTAPLE_ALERT_LOG="+a.Log,
		"CTSTAPLE_ALERT_MESSAGE="+certtext.Printable(a.Message), "CTSTAPLE_ALERT_EVIDENCE="+a.Evidence,
		"CTSTAPLE_ALERT_RESOLVES="+a.Resolves)

	// ErrWaitDelay means that the command succeeded and left a child running.
	if err := cmd.Run(); err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return fmt.Errorf("%w, with the output %q", err, bytes.TrimSpace(output))
	}
	return nil
}

// A prefixBuffer keeps the first maxOutput bytes of what is written to it.
type prefixBuffer []byte

func (b *prefixBuffer) Write(p []byte) (int, error) {
	*b = append(*b, p[:min(len(p), maxOutput-len(*b))]...)
	return len(p), nil
}

// A Webhook is a URL that each alert is posted to, as JSON.
type Webhook struct{ url *url.URL }

// NewWebhook checks the form of a URL.
func NewWebhook(address string) (Webhook, error) {
	u, err := url.Parse(address)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
		return Webhook{}, errors.New("a webhook must be an http or https URL")
	}
	return Webhook{url: u}, nil
}

// Name implements Sink. It hides the URL's path, which is often a password.
func (w Webhook) Name() string {
	digest := sha256.Sum256([]byte(w.url.String()))
	return fmt.Sprintf("webhook %s (%x)", w.url.Host, digest[:4])
}

// Send implements Sink.
func (w Webhook) Send(ctx context.Context, a Alert) error {
	line, err := a.line()
	if err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, w.url.String(), bytes.NewReader(line))
	if err != nil {
		return err
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("User-Agent", "ctstaple")
	req.Header.Set("Idempotency-Key", a.ID)

	// A redirect would turn the POST into a GET, whose success delivers nothing.
	client := http.Client{Timeout: sendTimeout, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	resp, err := client.Do(req)
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		return withURL.Err // without the URL, which may be secret
	} else if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode == http.StatusTooManyRequests {
		return errSlowDown
	}
	if resp.StatusCode/100 != 2 {
		return fmt.Errorf("it answered %d %s", resp.StatusCode, http.StatusText(resp.StatusCode))
	}
	return nil
}
