package fileio

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// ErrTooLarge reports input past the caller's limit.
var ErrTooLarge = errors.New("too large")

// ReadFile reads the named file, which may be at most limit bytes long.
func ReadFile(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := ReadAll(f, limit)
	if errors.Is(err, ErrTooLarge) {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return data, err
}

// ReadAll reads r to its end, which must come within limit bytes.
func ReadAll(r io.Reader, limit int64) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(data)) > limit {
		return nil, fmt.Errorf("%w: the limit is %d bytes", ErrTooLarge, limit)
	}
	return data, nil
}

// DecodeText returns text as UTF-8 with no byte-order mark and with LF line ends.
// Without a mark, UTF-16 is recognised only if the text starts with ASCII.
func DecodeText(text []byte) ([]byte, error) {
	var err error
	switch {
	case bytes.HasPrefix(text, []byte("\xff\xfe\x00\x00")), bytes.HasPrefix(text, []byte("\x00\x00\xfe\xff")):
		text, err = utf32.UTF32(utf32.BigEndian, utf32.ExpectBOM).NewDecoder().Bytes(text)
	case bytes.HasPrefix(text, []byte("\xff\xfe")), len(text) >= 2 && text[0] != 0 && text[1] == 0:
		text, err = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Bytes(text)
	case bytes.HasPrefix(text, []byte("\xfe\xff")), len(text) >= 2 && text[0] == 0 && text[1] != 0:
		text, err = unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder().Bytes(text)
	}
	if err != nil {
		return nil, fmt.Errorf("decoding text: %w", err)
	}

	// Concatenating files leaves byte-order marks in the middle too.
	text = bytes.ReplaceAll(text, []byte("\ufeff"), nil)
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	return bytes.ReplaceAll(text, []byte("\r"), []byte("\n")), nil
}

// IsJSON reports whether text, however it was saved, starts as a JSON object does.
func IsJSON(text []byte) bool {
	text, err := DecodeText(text)
	return err == nil && bytes.HasPrefix(bytes.TrimSpace(text), []byte("{"))
}
