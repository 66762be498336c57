// Package proof checks what a ctstaple log says. It makes no network call.
//
// Trust starts from a [Log], read from the log's public log.json. [Log.VerifyHead] turns a
// [SignedHead] into a [Head], and each of the five proofs is checked against a Head:
//
//   - currency: a certificate is logged, and neither revoked nor expired ([Head.VerifyCurrency])
//   - absence of a certificate: it is not current ([Head.VerifyAbsence])
//   - presence: it is in the search tree, with a status ([Head.VerifyPresence])
//   - absence of a name, or all of its certificates ([Head.VerifyListing])
//   - extension: one head's history continues another's ([Head.VerifyExtension])
//
// A proof holds as of its head's time; [Head.CheckFresh] says whether that is recent enough.
// [Log.VerifyFeedPart] checks the log's signed word on what it has revoked since.
//
// A proof of currency is the log's own word, since the log can forge one. With a [Committee], read
// from committee.json, [Head.VerifyCosignedCurrency] also asks for the word of a quorum of monitors.
//
// The encodings are specified in docs/protocol.md.
package proof

import "errors"

// Every failed check wraps one of these errors.
var (
	ErrMalformed    = errors.New("malformed proof")
	ErrUnknownLog   = errors.New("signed by an unknown log")
	ErrBadSignature = errors.New("bad signature")
	ErrTooOld       = errors.New("proof is too old")
	ErrFromFuture   = errors.New("proof is from the future")
	ErrWrongProof   = errors.New("proof does not hold")
	ErrNotCosigned  = errors.New("not cosigned by a quorum")
)
