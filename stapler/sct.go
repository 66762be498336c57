package stapler

import (
	"crypto/x509"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/proof"
)

// validSCT reports whether encoded is the log's SCT for leaf (RFC 6962, section 3.2).
func validSCT(log *proof.Log, leaf, issuer *x509.Certificate, encoded []byte) bool {
	sct, err := entry.ParseSCT(encoded)
	if err != nil {
		return false
	}
	logged, err := entry.NewCert(leaf, issuer)
	if err == nil {
		_, err = sct.Verify(log, logged)
	}
	return err == nil
}
