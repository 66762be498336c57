package private

import (
	"strings"
	"testing"
)

func TestFieldChecksNameAndType(t *testing.T) {
	from := &struct {
		first  string
		second int
	}{"one", 2}
	if got, err := Field[int](from, "second"); got != 2 || err != nil {
		t.Errorf("got %d, %v", got, err)
	}
	for _, name := range []string{"first", "third"} {
		if got, err := Field[int](from, name); got != 0 || err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("%s: got %d, %v", name, got, err)
		}
	}
}
