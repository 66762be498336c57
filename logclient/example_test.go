package logclient_test

import (
	"context"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/logtest"
)

// Listing a domain's certificates, with proof that none is left out.
func ExampleClient_Lookup() {
	t := new(testenv.ExampleT) // for a log to talk to; programs use proof.LoadLog
	defer t.End()
	log := logtest.New(t, logtest.Config{})
	for _, name := range []string{"example.com", "shop.example.com", "badexample.com"} {
		log.Submit(log.Issue(name))
	}

	client := logclient.New(log.Identity(), logclient.Config{})
	for match, err := range client.Lookup(context.Background(), "example.com", true) {
		if err != nil {
			fmt.Println("the list is not complete:", err)
			return
		}
		fmt.Println(match.Name, match.Status)
	}
	// Output:
	// example.com current
	// shop.example.com current
}
