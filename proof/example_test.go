package proof_test

import (
	"fmt"
	"log"
	"os"
	"time"

	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// Checking a staple by hand, as package verifier does in a handshake.
func Example() {
	const dir = "../internal/test/scheme/testdata/v1/"
	ctLog, err := proof.LoadLog(dir + "log/log.json")
	if err != nil {
		log.Fatal(err)
	}
	encoded, err := os.ReadFile(dir + "staple.bin")
	if err != nil {
		log.Fatal(err)
	}
	staple, err := x509ext.Parse(encoded)
	if err != nil {
		log.Fatal(err)
	}
	var id proof.CertID // with the certificate and its issuer at hand, use NewCertID
	if err := id.UnmarshalText([]byte("104fa92a127016ce05ed9c9cad0e0386a2f65db539921e02786cff2ae35bfa27")); err != nil {
		log.Fatal(err)
	}

	head, err := ctLog.VerifyHead(staple.Head)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("fresh:", head.CheckFresh(head.Time().Add(time.Hour), 0, proof.ClockTolerance) == nil)
	fmt.Println("current:", head.VerifyCurrency(id, staple.Currency) == nil)
	fmt.Println("current, for another certificate:", head.VerifyCurrency(proof.CertID{1}, staple.Currency) == nil)
	// Output:
	// fresh: true
	// current: true
	// current, for another certificate: false
}
