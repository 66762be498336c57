package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"time"
)

// A report is the rows of each table.
type report struct {
	targets, peer, handshakes, revocation [][]string
	proofs                                []proofCost
}

type target struct {
	text string
	met  func(ratio float64) bool
}

func atMost(limit float64) target {
	return target{text: fmt.Sprintf("≤ %g×", limit), met: func(r float64) bool { return r <= limit }}
}

func atLeast(limit float64) target {
	return target{text: fmt.Sprintf("≥ %g×", limit), met: func(r float64) bool { return r >= limit }}
}

func verdict(met bool) string {
	if met {
		return "met"
	}
	return "**missed**"
}

func (r *report) add(row ...string) {
	progress(strings.Join(row, " | "))
	r.targets = append(r.targets, row)
}

func (r *report) ratio(what, ours, baseline string, ratio float64, t target) {
	r.add(what, ours, baseline, fmt.Sprintf("%.3g×", ratio), t.text, verdict(t.met(ratio)))
}

func (r *report) times(what, baseline string, times []time.Duration, t target) {
	r.ratio(what, duration(times[0]), baseline+": "+duration(times[1]), times[0].Seconds()/times[1].Seconds(), t)
}

func (r *report) limit(what, ours, limit string, met bool) {
	r.add(what, ours, "", "", limit, verdict(met))
}

func (r *report) revocationRow(what, result, target, verdict string) {
	progress(what + " | " + result)
	r.revocation = append(r.revocation, []string{what, result, target, verdict})
}

func count(n int) string {
	if n < 1000 {
		return fmt.Sprint(n)
	}
	return fmt.Sprintf("%s,%03d", count(n/1000), n%1000)
}

func perSecond(rate float64) string { return count(int(rate+0.5)) + "/s" }

func duration(d time.Duration) string {
	value := float64(d)
	for _, unit := range []string{"ns", "µs", "ms"} {
		if value < 999.5 {
			return fmt.Sprintf("%.3g %s", value, unit)
		}
		value /= 1000
	}
	return fmt.Sprintf("%.3g s", value)
}

func table(title string, head []string, rows [][]string) string {
	if len(rows) == 0 {
		return ""
	}
	s := "\n### " + title + "\n\n"
	for _, row := range slices.Concat([][]string{head, slices.Repeat([]string{"---"}, len(head))}, rows) {
		s += "| " + strings.Join(row, " | ") + " |\n"
	}
	return s
}

func machine() string {
	cpu := "unknown"
	if match := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(must(os.ReadFile("/proc/cpuinfo"))); match != nil {
		cpu = string(match[1])
	}
	return fmt.Sprintf("Measured on %d cores (%s), %s/%s, %s.\n", runtime.GOMAXPROCS(0), cpu, runtime.GOOS, runtime.GOARCH, runtime.Version())
}

func (r *report) revocationMarkdown() string {
	return machine() + table("From the log to open connections", []string{"What", "Result", "Target", ""}, r.revocation)
}

func (r *report) markdown() string {
	head, rows := r.proofTable()
	return machine() +
		table("Targets", []string{"What", "ctstaple", "Baseline in the same run", "Ratio", "Target", ""}, r.targets) +
		table("Submissions by concurrency", []string{"Clients", "ctstaple", "TesseraCT v0.1.1"}, r.peer) +
		table("Proofs: bytes (median, largest), time to make, time to check", head, rows) +
		table("Bytes added to a TLS 1.3 handshake, at the largest size", []string{"Carrier", "Compact", "With presence"}, r.handshakes)
}

func (r *report) proofTable() (head []string, rows [][]string) {
	head = []string{"Proof"}
	for _, p := range r.proofs {
		if size := count(p.logSize) + " certificates"; !slices.Contains(head, size) {
			head = append(head, size)
		}
		i := slices.IndexFunc(rows, func(row []string) bool { return row[0] == p.kind })
		if i < 0 {
			i = len(rows)
			rows = append(rows, []string{p.kind})
		}
		bytes := count(p.bytes) + " B"
		if p.most != p.bytes {
			bytes += " (" + count(p.most) + ")"
		}
		rows[i] = append(rows[i], bytes+", "+duration(p.make)+", "+duration(p.checked))
	}
	return head, rows
}

func (r *report) updateDocs(dir string) {
	replaceInPage(dir, "internal/test/bench", r.markdown())
	check(os.WriteFile(filepath.Join(dir, "proof-size.svg"), []byte(chart(r.proofs)), 0o644))
}

// replaceInPage puts tables in the place that performance.md keeps for a command.
func replaceInPage(dir, command, tables string) {
	const end = "<!-- end -->"
	begin := "<!-- written by " + command + " -->\n"
	path := filepath.Join(dir, "performance.md")
	before, rest, _ := strings.Cut(string(must(os.ReadFile(path))), begin)
	_, after, ok := strings.Cut(rest, end)
	if !ok {
		panic(path + " has no place for the tables")
	}
	check(os.WriteFile(path, []byte(before+begin+tables+"\n"+end+after), 0o644))
}
