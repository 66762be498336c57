package connections

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

// The page marks the recipes as golang, since they are compiled here and not among its fragments.
func TestThePageHasTheseRecipes(t *testing.T) {
	functions := regexp.MustCompile(`(?ms)^func [a-z].*?^}$`).FindAllString(string(must(os.ReadFile("recipes_test.go"))), -1)
	if len(functions) == 0 {
		t.Fatal("no recipe was found")
	}
	page := string(must(os.ReadFile("../../../docs/connections.md")))
	for _, function := range functions {
		if !strings.Contains(page, function) {
			t.Errorf("the page lacks\n%s", function)
		}
	}
}
