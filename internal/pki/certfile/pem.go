package certfile

import (
	"bytes"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"github.com/ctstaple/ctstaple/internal/fileio"
)

// The blocks are found here because pem.Decode passes over any that is damaged, indented or joined to another.
var (
	// Word processors turn hyphens into dashes, and a careless selection loses some.
	boundary  = regexp.MustCompile(`([-–—]*)(BEGIN|END)[ \x{a0}]+([A-Z0-9][A-Z0-9 \x{a0}#.]{0,39})([-–—]*)`)
	comment   = regexp.MustCompile(`(?m)^[ \t]*#.*$`)
	keyHeader = regexp.MustCompile(`(Proc-Type|DEK-Info):[ \t]*([\w-]+,\w+)`)
	// What is left of a block that lost both boundaries, or was cut off within the first.
	remnant = regexp.MustCompile(`(?m)^[ \t]*(MI[A-Za-z0-9+/]{58}|-----B(E(G(IN?)?)?)?\s*\z)`)
)

func (f *File) addText(data []byte) {
	text, err := decodeText(data)
	if err != nil {
		f.fault("%w", err)
		return
	}
	if strings.TrimSpace(text) == "" {
		f.fault("is empty")
		return
	}
	text = comment.ReplaceAllString(text, "")
	if der, err := decodeBase64(text); err == nil && looksBinary(der) {
		f.addBinary(der)
	} else if !f.addBlocks(text) {
		f.fault("is not PEM, DER, PKCS#7 or PKCS#12%s", guess(data))
	}
}

func decodeText(data []byte) (string, error) {
	text, err := fileio.DecodeText(data)
	if err != nil {
		return "", err
	}
	// Appending in PowerShell mixes UTF-16 with ASCII, and either decoding would hide the other's blocks.
	if bytes.IndexByte(data, 0) >= 0 {
		narrow := data
		for _, wide := range []string{"\x00", "\xff\xfe", "\xfe\xff"} {
			narrow = bytes.ReplaceAll(narrow, []byte(wide), nil)
		}
		if begin := []byte("BEGIN "); bytes.Count(narrow, begin) > bytes.Count(text, begin) {
			text, err = fileio.DecodeText(narrow)
		}
	}
	// JSON and environment files spell out their line ends.
	return strings.NewReplacer(`\r`, " ", `\n`, " ").Replace(string(text)), err
}

func guess(data []byte) string {
	switch {
	case bytes.HasPrefix(data, []byte("PK\x03\x04")), bytes.HasPrefix(data, []byte("\x1f\x8b")):
		return ": it is an archive, so unpack it first"
	case bytes.HasPrefix(data, []byte("\xfe\xed\xfe\xed")):
		return ": it is a Java keystore, so convert it with keytool -importkeystore -deststoretype pkcs12"
	}
	return ""
}

// addBlocks adds every PEM block of text, and reports whether there was any trace of one.
func (f *File) addBlocks(text string) (found bool) {
	var open, where string // of the block being read
	line, start := 1, 0    // where the text since the last boundary starts
	for pos := 0; !f.full(); {
		m := boundary.FindStringSubmatchIndex(text[pos:])
		if m == nil {
			break
		}
		rest, from := text[pos:], pos+m[0]
		pos += m[1]
		if m[2] == m[3] && m[8] == m[9] {
			continue // no dash on either side: prose
		}
		between := text[start:from]
		if open == "" {
			f.checkRemnant(between, line)
		}
		line += strings.Count(between, "\n")
		start, found = pos, true
		label := strings.Join(strings.Fields(rest[m[6]:m[7]]), " ")
		switch begins := rest[m[4]:m[5]] == "BEGIN"; {
		case begins:
			if open != "" {
				f.fault("%s is damaged: it has no END line", where)
			}
			open, where = label, fmt.Sprintf("the %s block at line %d", label, line)
			continue
		case open == "":
			f.fault("the %s block that ends at line %d is damaged: it has no BEGIN line", label, line)
		case open != label:
			f.fault("%s is damaged: the END at line %d does not match it", where, line)
		default:
			f.addBlock(where, label, between)
		}
		open = ""
	}
	if open != "" {
		f.fault("%s is damaged: it has no END line", where)
	} else {
		f.checkRemnant(text[start:], line)
	}
	return found || len(f.faults) > 0
}

// checkRemnant looks for a broken block in text outside any block, which starts at the given line.
func (f *File) checkRemnant(text string, line int) {
	if m := remnant.FindStringIndex(text); m != nil {
		f.fault("the block at line %d is damaged: it has no BEGIN line", line+strings.Count(text[:m[0]], "\n"))
	}
}

func (f *File) addBlock(where, label, body string) {
	isKey := strings.HasSuffix(label, "PRIVATE KEY")
	headers := map[string]string{}
	if isKey {
		for _, h := range keyHeader.FindAllStringSubmatch(body, 2) {
			headers[h[1]] = h[2]
			body = strings.Replace(body, h[0], "", 1)
		}
	}
	if !isKey && !holdsCertificates(label) {
		f.note(describeLabel(label))
		return
	}
	der, err := decodeBase64(body)
	switch {
	case err != nil:
		f.fault("%s is damaged: %w", where, err)
	case isKey:
		f.keys = append(f.keys, f.pemKey(where, &pem.Block{Type: label, Headers: headers, Bytes: der}))
	case label == "TRUSTED CERTIFICATE":
		f.addTrusted(where, der)
	default:
		// Windows labels PKCS#7 as CERTIFICATE, so the content decides.
		f.addObject(where, der)
	}
}

func holdsCertificates(label string) bool {
	return strings.HasSuffix(label, "CERTIFICATE") && label != "ATTRIBUTE CERTIFICATE" ||
		strings.HasPrefix(label, "PKCS") || label == "CMS"
}

func describeLabel(label string) string {
	switch {
	case strings.HasSuffix(label, "CERTIFICATE REQUEST"):
		return aRequest
	case strings.HasSuffix(label, "CRL"):
		return aCRL
	case strings.HasSuffix(label, "PUBLIC KEY"):
		return aPublicKey
	}
	return "a block labelled " + label
}

func decodeBase64(text string) ([]byte, error) {
	text = strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) {
			return -1
		}
		return r
	}, text)
	der, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(text, "="))
	if err != nil {
		return nil, errors.New("it is not valid base64")
	}
	if len(der) == 0 {
		return nil, errors.New("it is empty")
	}
	return der, nil
}
