package alert

import (
	"bytes"
	"encoding/json"
	"strings"
	"unicode/utf8"

	"github.com/ctstaple/ctstaple/internal/pki/certtext"
)

// Bounds, in bytes, on what a certificate or a log can put into an alert. Otherwise whoever gets a
// certificate could make it too large for the receiver, and so keep it from being reported.
// Together they hold the JSON under 16 KiB, even if every character needs an escape.
const (
	maxMessage  = 1500
	maxField    = 256 // one name, the issuer or the serial number
	maxNameList = 1024
	maxChatText = 3500
)

const ellipsis = "…"

// clip cuts text to at most limit bytes, between two characters.
func clip(text string, limit int) string {
	if len(text) <= limit {
		return text
	}
	end := limit - len(ellipsis)
	for end > 0 && !utf8.RuneStart(text[end]) {
		end--
	}
	return text[:end] + ellipsis
}

// bounded returns a with its texts cut to size. Doing it again changes nothing.
func (a Alert) bounded() Alert {
	a.Message = clip(certtext.Printable(a.Message), maxMessage)
	if a.Certificate == nil {
		return a
	}
	c := *a.Certificate
	a.Certificate = &c
	c.Name = clip(c.Name, maxField)
	if c.Summary == nil {
		return a
	}

	summary := *c.Summary
	summary.Issuer = clip(summary.Issuer, maxField)
	summary.Serial = clip(summary.Serial, maxField)
	summary.Names = firstNames(summary.Names)
	c.MoreNames += len(c.Names) - len(summary.Names)
	c.Summary = &summary
	return a
}

func firstNames(all []string) (first []string) {
	size := 0
	for _, name := range all {
		name = clip(name, maxField)
		size += len(name) + len(", ")
		if size > maxNameList {
			break
		}
		first = append(first, name)
	}
	return first
}

// chatText is Text for Slack or Teams. Both read markup, by which a certificate could call the whole
// channel or show a false link, so it is a block of code that nothing inside can end.
func (a Alert) chatText() string {
	inert := strings.NewReplacer("`", `\x60`, "<", `\x3c`, ">", `\x3e`, "&", `\x26`).Replace(strings.TrimSuffix(a.Text(), "\n"))
	return "ctstaple monitor: " + string(a.Kind) + "\n```\n" + clip(inert, maxChatText) + "\n```"
}

// line returns the JSON that sinks deliver, with a line end.
func (a Alert) line() ([]byte, error) {
	var b bytes.Buffer
	encoder := json.NewEncoder(&b)
	encoder.SetEscapeHTML(false) // which would take six bytes for one
	err := encoder.Encode(struct {
		Alert
		Text string `json:"text"`
	}{Alert: a, Text: a.chatText()})
	return b.Bytes(), err
}
