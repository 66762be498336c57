package cli

import (
	"fmt"
	"time"

	"github.com/ctstaple/ctstaple/logclient"
)

// nameSlowLogAfter is how long a log may hold back the results of the others unexplained.
const nameSlowLogAfter = 5 * time.Second

// eachLog calls ask for every log that the user named, whatever happens at the others. It prints
// each failure, and returns the outcome of them all.
func eachLog(in *input, out *output, ask func(*logclient.Client) error) error {
	logs, err := in.logs()
	if err != nil {
		return err
	}

	var outcome error
	for _, log := range logs {
		err := ask(in.client(log))
		out.printError(log.URL()+": ", err)
		outcome = addOutcome(outcome, err)
	}
	return outcome
}

// A write changes one log, and returns what to print.
type write func(*logclient.Client) (result, error)

// writeToLogs is eachLog for a write. All logs get it at once, so that one that hangs keeps it from
// no other. The results are printed in the order in which the user named the logs.
func writeToLogs(in *input, out *output, send write) error {
	logs, err := in.logs()
	if err != nil {
		return err
	}

	type answer struct {
		result result
		err    error
	}
	answers := make([]chan answer, len(logs))
	for i, log := range logs {
		answers[i] = make(chan answer, 1)
		go func() {
			r, err := send(in.client(log))
			answers[i] <- answer{result: r, err: err}
		}()
	}

	var outcome error
	for i, log := range logs {
		var a answer
		select {
		case a = <-answers[i]:
		case <-time.After(nameSlowLogAfter):
			if len(logs) > 1 {
				out.warn(fmt.Errorf("%s has yet to answer; the other logs have been sent the same, and an interrupt prints their answers", log.URL()))
			}
			a = <-answers[i]
		}
		if a.err == nil {
			a.err = out.print(a.result)
		}
		out.printError(log.URL()+": ", a.err)
		outcome = addOutcome(outcome, a.err)
	}
	return outcome
}
