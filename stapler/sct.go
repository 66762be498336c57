package stapler

import (
	"crypto/x509"

	"golang.org/x/crypto/cryptobyte"

	"github.com/ctstaple/ctstaple/internal/entry"
	"github.com/ctstaple/ctstaple/proof"
)

// validSCT reports whether encoded is the log's SCT for leaf (RFC 6962, section 3.2).
func validSCT(log *proof.Log, leaf, issuer *x509.Certificate, encoded cryptobyte.String) bool {
	var sct entry.SCT
	if !encoded.ReadUint8(&sct.Version) || !encoded.ReadBytes(&sct.LogID, len(proof.LogID{})) ||
		!encoded.ReadUint64(&sct.Timestamp) || !encoded.ReadUint16LengthPrefixed((*cryptobyte.String)(&sct.Extensions)) {
		return false
	}
	sct.Signature = encoded
	logged, err := entry.NewCert(leaf, issuer)
	if err == nil {
		_, err = sct.Verify(log, logged)
	}
	return err == nil
}
