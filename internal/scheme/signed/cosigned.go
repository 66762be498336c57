package signed

import "slices"

// The statements of a cosigner. Neither names a committee, so one signature serves several.
const (
	cosignedCertificate Context = "ctstaple v1 cosignature\x00"
	cosignedHead        Context = "ctstaple v1 head cosignature\x00"
)

// headBodySize is the length of an encoded head without the log's signature.
const headBodySize = 136

// CosignedCertificate returns what a cosigner signs to state that a certificate is current under a
// head. head is the whole encoded head.
func CosignedCertificate(logID [32]byte, accumulatorKey, head []byte, certID [32]byte) []byte {
	return cosignedCertificate.Message(logID, accumulatorKey, slices.Concat(head[:headBodySize], certID[:]))
}

// CosignedHead returns what a cosigner signs to state that it has replayed the log up to a head, and
// found no fault. head is the whole encoded head.
func CosignedHead(logID [32]byte, accumulatorKey, head []byte) []byte {
	return cosignedHead.Message(logID, accumulatorKey, head[:headBodySize])
}
