package x509ext_test

import (
	"fmt"
	"log"
	"os"

	"github.com/ctstaple/ctstaple/x509ext"
)

// Reading the staples out of the last certificate of a chain. Nothing is verified yet.
func ExampleFromCertificate() {
	der, err := os.ReadFile("../internal/test/scheme/testdata/v1/carrier.der")
	if err != nil {
		log.Fatal(err)
	}
	staples, err := x509ext.FromCertificate(der)
	if err != nil {
		log.Fatal(err)
	}
	for _, encoded := range staples {
		staple, err := x509ext.Parse(encoded)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("a head of %d entries and a proof of currency of %d bytes\n", staple.Head.Size, len(staple.Currency))
	}
	// Output: a head of 11 entries and a proof of currency of 48 bytes
}
