package crlwatch

import (
	"fmt"

	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// A Role says whom a Watcher works for, so that its refusals are true of whoever sends them.
type Role int

// The roles. The zero Role is a log's.
const (
	RoleLog Role = iota
	RoleCosigner
)

func (r Role) String() string {
	if r == RoleCosigner {
		return "cosigner"
	}
	return "log"
}

// refuseNoRoom refuses a list that would pass the limits. A log is swept for the list all the same.
// A cosigner consults only the lists that it keeps, so there this one revokes nothing.
func (r Role) refuseNoRoom(maxLists, maxSerials int, whose string) error {
	limits := fmt.Sprintf("it holds at most %d lists and %d serial numbers %s", maxLists, maxSerials, whose)
	if r == RoleCosigner {
		return refusal.Errorf(refusal.TooLarge, "the cosigner cannot keep this CRL, and so has not applied it: %s", limits)
	}
	return refusal.Errorf(refusal.TooLarge, "the log has revoked the certificates that this CRL lists, but cannot keep it: %s", limits)
}

// refuseOffer says why the chain that came with a list is of no use. The error is from package
// chain, which speaks of a log's roots, and a cosigner may have others.
func (r Role) refuseOffer(err error) error {
	if r == RoleCosigner && refusal.CodeOf(err) == refusal.UnknownRoot {
		return refusal.Errorf(refusal.UnknownRoot,
			"the chain sent with the CRL leads to none of this cosigner's roots; if an intermediate is missing, add it to the chain")
	}
	return err
}
