package serving

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

const (
	writeTimeout = 30 * time.Second
	blobTimeout  = 10 * time.Minute
)

// AsJSON returns a handler that sends what f returns.
func AsJSON[Out any](f func(*Request) (*Out, error)) Handler {
	return func(w http.ResponseWriter, r *Request) error {
		out, err := f(r)
		if err != nil {
			return err
		}
		body, err := json.Marshal(out)
		if err != nil {
			return err
		}
		Send(w, http.StatusOK, "application/json", body)
		return nil
	}
}

// Send writes a whole response.
func Send(w http.ResponseWriter, status int, contentType string, body []byte) {
	RenewWriteDeadline(w)
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(status)
	_, _ = w.Write(body) // the client has gone
}

// RenewWriteDeadline gives the client its time to take the next write.
func RenewWriteDeadline(w http.ResponseWriter) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(writeTimeout)) // not every ResponseWriter can
}

func sendRefusal(w http.ResponseWriter, status int, e *refusal.Error) {
	body, _ := json.Marshal(e) // two strings
	Send(w, status, "application/json", body)
}

// Blobs returns the handler of a route whose {digest} is the hash of a blob.
func Blobs(open func(context.Context, entry.Digest) (io.Reader, error)) Handler {
	return func(w http.ResponseWriter, r *Request) error {
		digest, err := hex.DecodeString(r.PathValue("digest"))
		if err != nil || len(digest) != len(entry.Digest{}) {
			return refusal.Errorf(refusal.Malformed, "a blob is named by 64 hexadecimal digits")
		}
		blob, err := open(r.Context(), entry.Digest(digest))
		if err != nil {
			return err
		}

		w.Header().Set("Content-Type", "application/octet-stream")
		w.Header().Set("Cache-Control", "public, max-age=31536000, immutable")
		stream(w, blob)
		return nil
	}
}

func stream(w http.ResponseWriter, blob io.Reader) {
	buf := make([]byte, 256<<10)
	end := time.Now().Add(blobTimeout)
	for time.Now().Before(end) {
		n, err := blob.Read(buf)
		if err == io.EOF {
			return
		}
		RenewWriteDeadline(w)
		if _, failed := w.Write(buf[:n]); failed != nil || err != nil {
			break
		}
	}
	panic(http.ErrAbortHandler) // how net/http is told not to pass off a part as the whole
}
