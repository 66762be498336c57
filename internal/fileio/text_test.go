package fileio

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestDecode(t *testing.T) {
	for name, in := range map[string]string{
		"plain":           "a\nb",
		"CRLF":            "a\r\nb",
		"CR":              "a\rb",
		"BOM":             "\xef\xbb\xbfa\nb",
		"BOM inside":      "a\n\xef\xbb\xbfb",
		"UTF-16LE":        "\xff\xfea\x00\r\x00\n\x00b\x00",
		"UTF-16BE":        "\xfe\xff\x00a\x00\n\x00b",
		"UTF-16LE no BOM": "a\x00\n\x00b\x00",
		"UTF-16BE no BOM": "\x00a\x00\n\x00b",
		"UTF-32LE":        "\xff\xfe\x00\x00a\x00\x00\x00\n\x00\x00\x00b\x00\x00\x00",
	} {
		if got, err := DecodeText([]byte(in)); err != nil || string(got) != "a\nb" {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestReadAllLimit(t *testing.T) {
	if got, err := ReadAll(strings.NewReader("abc"), 3); err != nil || string(got) != "abc" {
		t.Errorf("at the limit: got %q, %v", got, err)
	}
	if _, err := ReadAll(strings.NewReader("abcd"), 3); !errors.Is(err, ErrTooLarge) {
		t.Errorf("past the limit: got %v", err)
	}
}

func TestReadAllInParts(t *testing.T) {
	for _, size := range []int{0, 511, 512, 513, 1536, 3 * maxPart} {
		text := strings.Repeat("abcdefg", size/7+1)[:size]
		if got, err := ReadAll(strings.NewReader(text), int64(size)); err != nil || string(got) != text {
			t.Errorf("%d bytes: got %d, %v", size, len(got), err)
		}
		if _, err := ReadAll(strings.NewReader(text+"x"), int64(size)); !errors.Is(err, ErrTooLarge) {
			t.Errorf("one more than %d bytes: got %v", size, err)
		}
	}
}

func TestOversizedFileIsNotRead(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte("abcd"), 0o600); err != nil {
		t.Fatal(err)
	}
	f, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()

	if _, err := ReadAll(f, 3); !errors.Is(err, ErrTooLarge) {
		t.Errorf("got %v", err)
	}
	if got, err := ReadAll(f, 4); err != nil || string(got) != "abcd" {
		t.Errorf("after the refusal %q is left, %v", got, err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xff\xfea\x00\r\x00\n\x00"))
	f.Add([]byte("\xff\xfe\x00\x00a\x00\x00\x00"))
	f.Add([]byte("\xef\xbb\xbfa\r\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if text, err := DecodeText(data); err == nil && (strings.Contains(string(text), "\r") || len(text) > 3*len(data)) {
			t.Errorf("decoded as %q", text)
		}
	})
}
