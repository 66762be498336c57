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

type table struct {
	head []string
	rows [][]string
}

func newTable(head ...string) *table { return &table{head: head} }

func (t *table) add(row ...string) {
	progress(strings.Join(row, " | "))
	t.rows = append(t.rows, row)
}

func newComparison() *table { return newTable("What", "Time", "Baseline in the same run", "Ratio") }

// compare adds a row to a comparison. The times are ours and the baseline's.
func (t *table) compare(what, baseline string, times []time.Duration) {
	t.add(what, duration(times[0]), baseline+": "+duration(times[1]), ratio(times[0].Seconds(), times[1].Seconds()))
}

func markdown(tables []*table) string {
	var s strings.Builder
	for _, t := range tables {
		rule := slices.Repeat([]string{"---"}, len(t.head))
		for _, row := range slices.Concat([][]string{t.head, rule}, t.rows) {
			s.WriteString("| " + strings.Join(row, " | ") + " |\n")
		}
		s.WriteString("\n")
	}
	return s.String() + machine()
}

func machine() string {
	cpu := "unknown"
	info := must(os.ReadFile("/proc/cpuinfo"))
	if match := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); match != nil {
		cpu = string(match[1])
	}
	if strings.Contains(string(info), "avx512ifma") {
		cpu += ", with AVX-512 IFMA"
	}
	return fmt.Sprintf("Measured on %d cores (%s), %s/%s, %s.\n", runtime.GOMAXPROCS(0), cpu, runtime.GOOS, runtime.GOARCH, runtime.Version())
}

func count(n int) string {
	if n < 1000 {
		return fmt.Sprint(n)
	}
	return fmt.Sprintf("%s,%03d", count(n/1000), n%1000)
}

func perSecond(rate float64) string { return count(int(rate+0.5)) + "/s" }

func mebibytes(bytes int64) string { return count(int((bytes+1<<19)>>20)) + " MiB" }

func ratio(a, b float64) string { return fmt.Sprintf("%.3g×", a/b) }

// cores returns how many cores were kept busy, on average.
func cores(cpu, elapsed time.Duration) string {
	return fmt.Sprintf("%.2f", cpu.Seconds()/elapsed.Seconds())
}

func duration(d time.Duration) string {
	value := float64(d)
	for _, unit := range []string{"ns", "µs", "ms"} {
		if value < 999.5 {
			return fmt.Sprintf("%.3g %s", value, unit)
		}
		value /= 1000
	}
	if value >= 999.5 {
		return count(int(value+0.5)) + " s"
	}
	return fmt.Sprintf("%.3g s", value)
}

// replaceInPage puts text in the place that performance.md keeps for a part.
func replaceInPage(dir, part, text string) {
	const end = "<!-- end -->"
	begin := "<!-- written by internal/test/bench -only " + part + " -->\n"
	path := filepath.Join(dir, "performance.md")
	before, rest, _ := strings.Cut(string(must(os.ReadFile(path))), begin)
	_, after, ok := strings.Cut(rest, end)
	if !ok {
		panic(path + " has no place for the tables of " + part)
	}
	check(os.WriteFile(path, []byte(before+begin+"\n"+text+"\n"+end+after), 0o644))
}
