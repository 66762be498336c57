package serving

import (
	"net/http"

	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// MaxHeader bounds a request's first line and header, in bytes.
const MaxHeader = 16 << 10

// checkHeader holds the limit exactly. net/http lets a few kilobytes more through.
func checkHeader(r *http.Request) *refusal.Error {
	const lineEnd, separator = len("\r\n"), len(": ")
	size := len(r.Method) + 1 + len(r.RequestURI) + 1 + len(r.Proto) + lineEnd
	size += len("Host") + separator + len(r.Host) + lineEnd
	for name, values := range r.Header {
		for _, value := range values {
			size += len(name) + separator + len(value) + lineEnd
		}
	}
	if size+lineEnd <= MaxHeader {
		return nil
	}
	return &refusal.Error{Code: refusal.TooLarge, Message: "the request's header is longer than the limit of 16 KiB"}
}
