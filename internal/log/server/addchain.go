package server

import (
	"bytes"
	"encoding/base64"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/serving"
)

// readChain returns the certificates of a submission.
func readChain(r *serving.Request) ([][]byte, error) {
	body, err := r.ReadBody()
	if err != nil {
		return nil, err
	}
	if ders, ok := scanChain(body); ok {
		return ders, nil
	}

	in, err := serving.DecodeJSON[api.AddChain](body)
	if err != nil {
		return nil, err
	}
	return in.Chain, nil
}

// scanChain reads a submission that is written as nearly every client writes it, much faster than
// encoding/json does. Anything else, valid or not, it leaves to that package.
func scanChain(body []byte) (ders [][]byte, ok bool) {
	rest, ok := cutTokens(body, "{", `"chain"`, ":", "[")
	for ok && len(ders) < chain.MaxLength {
		var der []byte
		der, rest, ok = cutBase64(rest)
		if !ok {
			break
		}
		ders = append(ders, der)

		if after, last := cutTokens(rest, "]", "}"); last {
			return ders, len(skipSpace(after)) == 0
		}
		rest, ok = cutTokens(rest, ",")
	}
	return nil, false
}

func skipSpace(text []byte) []byte { return bytes.TrimLeft(text, " \t\r\n") }

func cutTokens(text []byte, tokens ...string) (rest []byte, ok bool) {
	for _, token := range tokens {
		text, ok = bytes.CutPrefix(skipSpace(text), []byte(token))
		if !ok {
			return nil, false
		}
	}
	return text, true
}

// cutBase64 reads a JSON string with no escapes. A backslash is not base64, so decoding finds those.
func cutBase64(text []byte) (decoded, rest []byte, ok bool) {
	text, opened := cutTokens(text, `"`)
	encoded, rest, closed := bytes.Cut(text, []byte(`"`))
	// Decoding would skip line ends, which JSON forbids in a string.
	if !opened || !closed || bytes.IndexByte(encoded, '\n') >= 0 || bytes.IndexByte(encoded, '\r') >= 0 {
		return nil, nil, false
	}
	decoded, err := base64.StdEncoding.AppendDecode(nil, encoded)
	return decoded, rest, err == nil
}
