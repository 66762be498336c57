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

// This package finds PEM blocks itself, because pem.Decode silently skips a block that is damaged,
// indented or joined to another.
var (
	// A BEGIN or END line. Word processors turn its hyphens into dashes, and copying may lose some.
	boundary  = regexp.MustCompile(`([-–—]*)(BEGIN|END)[ \x{a0}]+([A-Z0-9][A-Z0-9 \x{a0}#.]{0,39})([-–—]*)`)
	comment   = regexp.MustCompile(`(?m)^[ \t]*#.*$`)
	keyHeader = regexp.MustCompile(`(Proc-Type|DEK-Info):[ \t]*([\w-]+,\w+)`)
	// What is left of a block that lost both boundaries, or was cut off within the first.
	remnant = regexp.MustCompile(`(?m)^[ \t]*(MI[A-Za-z0-9+/]{58}|-----B(E(G(IN?)?)?)?\s*\z)`)
)

func (p *parser) addText(data []byte) {
	text, err := decodeText(data)
	if err != nil {
		p.fault("%w", err)
		return
	}
	if strings.TrimSpace(text) == "" {
		p.fault("is empty")
		return
	}
	text = comment.ReplaceAllString(text, "")
	if der, err := decodeBase64(text); err == nil && looksBinary(der) {
		p.addBinary(der)
		return
	}
	found := p.addBlocks(text)
	if !found {
		p.fault("is not PEM, DER, PKCS#7 or PKCS#12%s", formatHint(data))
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
	// In JSON and in environment files, a line end is written as a backslash and a letter.
	return strings.NewReplacer(`\r`, " ", `\n`, " ").Replace(string(text)), err
}

// formatHint says what to do with a file that is in a known form that cannot be read.
func formatHint(data []byte) string {
	switch {
	case bytes.HasPrefix(data, []byte("PK\x03\x04")), bytes.HasPrefix(data, []byte("\x1f\x8b")):
		return ": it is an archive, so unpack it first"
	case bytes.HasPrefix(data, []byte("\xfe\xed\xfe\xed")):
		return ": it is a Java keystore, so convert it with keytool -importkeystore -deststoretype pkcs12"
	}
	return ""
}

// A boundaryLine is the BEGIN or END line of a PEM block.
type boundaryLine struct {
	begins bool
	label  string
}

// cutBoundary cuts text around its first BEGIN or END line.
func cutBoundary(text string) (before string, b boundaryLine, after string, ok bool) {
	after = text
	for {
		m := boundary.FindStringSubmatchIndex(after)
		if m == nil {
			return "", boundaryLine{}, "", false
		}
		group := func(n int) string { return after[m[2*n]:m[2*n+1]] }

		// With no dash on either side, the word is prose.
		if group(1) != "" || group(4) != "" {
			b = boundaryLine{begins: group(2) == "BEGIN", label: strings.Join(strings.Fields(group(3)), " ")}
			return text[:len(text)-len(after)+m[0]], b, after[m[1]:], true
		}
		after = after[m[1]:]
	}
}

// addBlocks adds every PEM block of text, and reports whether there was any trace of one.
func (p *parser) addBlocks(text string) (found bool) {
	var open, where string // the label and the place of the block being read, if any
	line := 1
	for !p.full() {
		before, b, after, ok := cutBoundary(text)
		if !ok {
			break
		}
		found = true
		text = after
		if open == "" {
			p.checkRemnant(before, line)
		}
		line += strings.Count(before, "\n")

		switch {
		case b.begins:
			if open != "" {
				p.fault("%s is damaged: it has no END line", where)
			}
			open = b.label
			where = fmt.Sprintf("the %s block at line %d", b.label, line)
			continue
		case open == "":
			p.fault("the %s block that ends at line %d is damaged: it has no BEGIN line", b.label, line)
		case open != b.label:
			p.fault("%s is damaged: the END at line %d does not match it", where, line)
		default:
			p.addBlock(where, b.label, before)
		}
		open = ""
	}

	if open != "" {
		p.fault("%s is damaged: it has no END line", where)
		return true
	}
	p.checkRemnant(text, line)
	return found || remnant.MatchString(text)
}

// checkRemnant looks for a broken block in text outside any block, which starts at the given line.
func (p *parser) checkRemnant(text string, line int) {
	if m := remnant.FindStringIndex(text); m != nil {
		p.fault("the block at line %d is damaged: it has no BEGIN line", line+strings.Count(text[:m[0]], "\n"))
	}
}

func (p *parser) addBlock(where, label, body string) {
	isKey := strings.HasSuffix(label, "PRIVATE KEY")
	headers := map[string]string{}
	if isKey {
		for _, h := range keyHeader.FindAllStringSubmatch(body, 2) {
			headers[h[1]] = h[2]
			body = strings.Replace(body, h[0], "", 1)
		}
	}
	if !isKey && !holdsCertificates(label) {
		p.note(describeLabel(label))
		return
	}

	der, err := decodeBase64(body)
	switch {
	case err != nil:
		p.fault("%s is damaged: %w", where, err)
	case isKey:
		p.addKey(p.pemKey(where, &pem.Block{Type: label, Headers: headers, Bytes: der}))
	case label == "TRUSTED CERTIFICATE":
		p.addTrusted(where, der)
	default:
		// Windows labels PKCS#7 as CERTIFICATE, so the content decides.
		p.addObject(where, der)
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
