package manual

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const (
	root   = "../../.."
	module = "github.com/ctstaple/ctstaple"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func pages() []string { return append(must(filepath.Glob(root+"/docs/*.md")), root+"/README.md") }

func read(path string) string { return string(must(os.ReadFile(path))) }

// captures returns the first group of each match.
func captures(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

func run(t *testing.T, dir string, env []string, program string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), env...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %v: %v\n%s%s", program, args, err, out, &stderr)
	}
	return string(out)
}

func anchors(page string) (found []string) {
	for _, heading := range captures(`(?m)^#+ (.*)$`, read(page)) {
		words := regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading), "")
		found = append(found, strings.ReplaceAll(words, " ", "-"))
	}
	return found
}

func TestLinksLeadSomewhere(t *testing.T) {
	for _, page := range pages() {
		for _, link := range captures(`\]\(([^:)]+)\)`, read(page)) {
			target := page
			file, anchor, _ := strings.Cut(link, "#")
			if file != "" {
				target = filepath.Join(filepath.Dir(page), file)
			}
			if _, err := os.Stat(target); err != nil || anchor != "" && !slices.Contains(anchors(target), anchor) {
				t.Errorf("%s links to %s", page, link)
			}
		}
		if name := strings.TrimPrefix(page, root+"/"); name != "README.md" && !strings.Contains(read(root+"/README.md"), "("+name+")") {
			t.Errorf("the README does not list %s", name)
		}
	}
}

func TestArchitectureMatchesTheFolders(t *testing.T) {
	var folders []string
	err := fs.WalkDir(os.DirFS(root), ".", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, ".go") && !strings.HasPrefix(path, "examples/") {
			folders = append(folders, strings.TrimPrefix(filepath.Dir(path), "internal/"))
		}
		return err
	})
	var listed []string
	for _, cell := range captures("(?m)^\\| (`[^|]*) \\|", read(root+"/docs/architecture.md")) {
		listed = append(listed, captures("`([^`]+)`", cell)...)
	}
	slices.Sort(listed)
	slices.Sort(folders)
	folders = slices.Compact(folders)
	if err != nil || !slices.Equal(listed, folders) {
		t.Errorf("the page lists\n%v, and the folders are\n%v (%v)", listed, folders, err)
	}
}

func TestWhatEachPackageLinks(t *testing.T) {
	const caddy, certmagic, pebble, pgx = "caddyserver/caddy", "caddyserver/certmagic", "cockroachdb/pebble", "jackc/pgx"
	for pkg, banned := range map[string][]string{
		"proof": {"net/http", caddy, certmagic, pebble, pgx}, "x509ext": {"net/http"}, "verifier": {caddy, certmagic, pebble, pgx},
		"stapler": {caddy, pebble, pgx}, "logtest": {caddy}, "cmd/ctstaple": {caddy},
	} {
		deps := run(t, root, nil, "go", "list", "-deps", "./"+pkg)
		for _, name := range banned {
			if strings.Contains(deps, name) {
				t.Errorf("%s links %s", pkg, name)
			}
		}
	}
}
