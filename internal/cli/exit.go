package cli

import (
	"errors"

	"github.com/ctstaple/ctstaple/logclient"
)

// These errors only choose the exit status. They are never printed.
var (
	// errNo marks the answer no: exit status 1.
	errNo = errors.New("no")
	// errReported stands for a failure that has been printed already: exit status 2.
	errReported = errors.New("could not tell")
)

// exitStatus is 0 for yes, 1 for no, and 2 if the command could not tell.
func exitStatus(err error) int {
	switch {
	case err == nil:
		return 0
	case errors.Is(err, errNo):
		return 1
	}
	return 2
}

// no marks err as the reason for the answer no.
func no(err error) error { return errors.Join(errNo, err) }

// noIfRefused marks a log's lasting refusal as the answer no.
func noIfRefused(err error) error {
	if e, ok := errors.AsType[*logclient.Error](err); ok && !e.Temporary() {
		return no(err)
	}
	return err
}

// addOutcome folds one log's error, already printed, into the outcome at the logs before it.
// A no from one log outranks a failure to hear from another.
func addOutcome(outcome, err error) error {
	switch {
	case errors.Is(outcome, errNo) || errors.Is(err, errNo):
		return errNo
	case err != nil:
		return errReported
	}
	return outcome
}
