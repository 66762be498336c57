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

// ReadAll reads r to its end, which must come within limit bytes. A regular file that is longer is
// refused unread; of a stream, no more than the limit is held.
func ReadAll(r io.Reader, limit int64) ([]byte, error) {
	tooLarge := fmt.Errorf("%w: the limit is %d bytes", ErrTooLarge, limit)
	expected := remaining(r)
	if expected > limit {
		return nil, tooLarge
	}

	// The parts are joined only once they are known to fit. Reading one byte more than is expected
	// finds the end of a file within the first part.
	var parts [][]byte
	var total int64
	for size := max(expected+1, 512); total <= limit; size = min(2*size, maxPart) {
		part := bytes.NewBuffer(make([]byte, 0, size+bytes.MinRead))
		n, err := part.ReadFrom(io.LimitReader(r, min(size, limit+1-total)))
		if err != nil {
			return nil, err
		}
		parts = append(parts, part.Bytes())
		total += n

		if n < size && total <= limit {
			return join(parts), nil
		}
	}
	return nil, tooLarge
}

const maxPart = 1 << 20

func join(parts [][]byte) []byte {
	if len(parts) == 1 {
		return parts[0]
	}
	return bytes.Join(parts, nil)
}

// remaining returns how much is left to read of a regular file, and 0 for anything else.
func remaining(r io.Reader) int64 {
	f, ok := r.(*os.File)
	if !ok {
		return 0
	}
	info, err := f.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return 0
	}
	offset, err := f.Seek(0, io.SeekCurrent)
	if err != nil {
		return 0
	}
	return max(0, info.Size()-offset)
}

// DecodeText returns text as UTF-8 with no byte-order mark and with LF line ends.
// Without a mark, UTF-16 is recognised only if the text starts with ASCII. The result may be text itself.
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
	text = replace(text, "\ufeff", "")
	text = replace(text, "\r\n", "\n")
	return replace(text, "\r", "\n"), nil
}

// replace is bytes.ReplaceAll, but makes no copy if there is nothing to replace.
func replace(text []byte, from, to string) []byte {
	if !bytes.Contains(text, []byte(from)) {
		return text
	}
	return bytes.ReplaceAll(text, []byte(from), []byte(to))
}

// IsJSON reports whether text, however it was saved, starts as a JSON object does.
func IsJSON(text []byte) bool {
	text, err := DecodeText(text)
	return err == nil && bytes.HasPrefix(bytes.TrimSpace(text), []byte("{"))
}
