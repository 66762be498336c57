package main

import (
	"fmt"
	"math"
	"strings"
)

// chart draws median proof size against the logarithm of the log's size, as SVG.
func chart(proofs []proofCost) string {
	const left, right, top, bottom, step = 70.0, 470.0, 50.0, 300.0, 200
	smallest := math.Log(float64(proofs[0].logSize))
	largest := math.Log(float64(proofs[len(proofs)-1].logSize))
	tallest := 0
	series := []struct{ kind, colour string }{
		{kind: kindPresence, colour: "#b35900"}, {kind: kindInclusion, colour: "#6f42c1"},
		{kind: kindOCSP, colour: "#57606a"}, {kind: kindCurrency, colour: "#0a58ca"},
	}
	for _, p := range proofs {
		if p.kind == kindPresence || p.kind == kindOCSP {
			tallest = max(tallest, (p.bytes/step+1)*step)
		}
	}
	x := func(p proofCost) float64 {
		return left + (right-left)*(math.Log(float64(p.logSize))-smallest)/(largest-smallest)
	}
	y := func(bytes int) float64 { return bottom - (bottom-top)*float64(bytes)/float64(tallest) }

	var b strings.Builder
	text := func(x, y float64, anchor, colour, s string) {
		fmt.Fprintf(&b, `<text x="%.0f" y="%.0f" text-anchor="%s" fill="%s">%s</text>`+"\n", x, y, anchor, colour, s)
	}
	b.WriteString(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 800 360" font-family="sans-serif" font-size="13">` + "\n")
	b.WriteString(`<rect width="800" height="360" fill="#fff"/>` + "\n")
	text(left, 26, "start", "#1b1f24", "Proof size in bytes (median)")
	text((left+right)/2, bottom+44, "middle", "#57606a", "Certificates in the log")
	for bytes := 0; bytes <= tallest; bytes += step {
		fmt.Fprintf(&b, `<path d="M%.0f %.0fH%.0f" stroke="#e1e4e8"/>`+"\n", left, y(bytes), right)
		text(left-10, y(bytes)+4, "end", "#57606a", count(bytes))
	}
	for _, s := range series {
		var points string
		var last proofCost
		for _, p := range proofs {
			if p.kind != s.kind {
				continue
			}
			last = p
			points += fmt.Sprintf("%.0f,%.0f ", x(p), y(p.bytes))
			fmt.Fprintf(&b, `<circle cx="%.0f" cy="%.0f" r="3.5" fill="%s"/>`+"\n", x(p), y(p.bytes), s.colour)
			if s.kind == kindCurrency {
				text(x(p), bottom+20, "middle", "#57606a", count(p.logSize))
			}
		}
		fmt.Fprintf(&b, `<polyline points="%s" fill="none" stroke="%s" stroke-width="2"/>`+"\n", points, s.colour)
		text(right+12, y(last.bytes)+4, "start", s.colour, s.kind+": "+count(last.bytes))
	}
	return b.String() + "</svg>\n"
}
