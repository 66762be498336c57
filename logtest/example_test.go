package logtest_test

import (
	"fmt"
	"time"

	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/logtest"
)

func Example() {
	t := new(testenv.ExampleT) // in a test, use its *testing.T
	defer t.End()

	log := logtest.New(t, logtest.Config{})
	kept, stolen := log.Issue("a.example"), log.Issue("b.example")
	log.Submit(kept)
	log.Submit(stolen)
	log.Revoke(stolen)
	fmt.Println(log.Status(kept), log.Status(stolen))
	log.Advance(91 * 24 * time.Hour)
	fmt.Println(log.Status(kept), log.Status(stolen))
	// Output:
	// current revoked
	// expired revoked
}
