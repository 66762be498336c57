package api

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// callTimeout bounds every call but the transfer of a blob, whatever the http.Client allows.
const callTimeout = 30 * time.Second

// A Client calls one log.
type Client struct {
	URL  string
	HTTP *http.Client // nil means http.DefaultClient
}

// An Error is a response other than 200 OK.
type Error struct {
	Status     int
	Refusal    refusal.Error // its Code is empty if the answer was not a log's own
	RetryAfter time.Duration
}

func (e *Error) Error() string {
	if e.Refusal.Code == "" {
		return fmt.Sprintf("the log answered %d %s", e.Status, http.StatusText(e.Status))
	}
	return "the log answered: " + e.Refusal.Message
}

func (e *Error) Unwrap() error { return &e.Refusal }

// open returns the body of a 200 response.
func (c *Client) open(ctx context.Context, method, path string, query url.Values, contentType string, body io.Reader) (io.ReadCloser, error) {
	if len(query) > 0 {
		path += "?" + query.Encode()
	}
	req, err := http.NewRequestWithContext(ctx, method, c.URL+path, body)
	if err != nil {
		return nil, err
	}
	req.Header.Set("User-Agent", "ctstaple")
	if body != nil {
		req.Header.Set("Content-Type", contentType)
		req.Header["Idempotency-Key"] = nil // lets net/http retry on a stale connection
	}

	client := c.HTTP
	if client == nil {
		client = http.DefaultClient
	}
	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	if resp.StatusCode != http.StatusOK {
		defer resp.Body.Close()
		return nil, readError(resp)
	}
	return resp.Body, nil
}

func readError(resp *http.Response) *Error {
	var sent refusal.Error
	if err := json.NewDecoder(io.LimitReader(resp.Body, 4096)).Decode(&sent); err != nil {
		sent = refusal.Error{}
	}
	return &Error{
		Status:     resp.StatusCode,
		Refusal:    refusal.Error{Code: refusal.Code(printable(string(sent.Code))), Message: printable(sent.Message), Taken: sent.Taken},
		RetryAfter: RetryAfter(resp.Header),
	}
}

// RetryAfter returns how long an answer asks its client to wait, or zero.
func RetryAfter(header http.Header) time.Duration {
	after := header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(after, 10, 31); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if at, err := http.ParseTime(after); err == nil {
		return max(0, time.Until(at))
	}
	return 0
}

// printable keeps a remote message from driving a terminal.
func printable(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return unicode.ReplacementChar
	}, s)
}

func (c *Client) fetch(ctx context.Context, method, path string, query url.Values, body io.Reader) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	r, err := c.open(ctx, method, path, query, "application/json", body)
	if err != nil {
		return nil, err
	}
	return c.readAnswer(path, r)
}

// readAnswer reads a response body of at most MaxResponse bytes, and closes it.
func (c *Client) readAnswer(path string, r io.ReadCloser) ([]byte, error) {
	defer r.Close()
	data, err := fileio.ReadAll(r, MaxResponse)
	if err != nil {
		return nil, fmt.Errorf("reading the answer of %s%s: %w", c.URL, path, err)
	}
	return data, nil
}

func get[Out any](ctx context.Context, c *Client, path string, query url.Values) (*Out, error) {
	data, err := c.fetch(ctx, http.MethodGet, path, query, nil)
	if err != nil {
		return nil, err
	}
	return decode[Out](c.URL+path, data)
}

func post[Out, In any](ctx context.Context, c *Client, path string, in In) (*Out, error) {
	body, err := json.Marshal(in)
	if err != nil {
		return nil, err
	}
	data, err := c.fetch(ctx, http.MethodPost, path, nil, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	return decode[Out](c.URL+path, data)
}

func decode[Out any](from string, data []byte) (*Out, error) {
	// Bound the number of elements before decoding: each takes far more memory than its text.
	if n := bytes.Count(data, []byte(",")); n > 1<<16 {
		return nil, fmt.Errorf("the answer of %s has too many parts", from)
	}
	out := new(Out)
	if err := json.Unmarshal(data, out); err != nil {
		return nil, fmt.Errorf("the answer of %s is not what a log sends: %w", from, err)
	}
	return out, nil
}
