// Package api is the log's HTTP interface: its routes, its messages and a client that checks
// nothing but sizes. Package logclient adds the verification.
package api

import "github.com/ctstaple/ctstaple/proof"

// Routes of RFC 6962, section 4.
const (
	PathAddChain      = "/ct/v1/add-chain"
	PathAddPreChain   = "/ct/v1/add-pre-chain"
	PathSTH           = "/ct/v1/get-sth"
	PathConsistency   = "/ct/v1/get-sth-consistency"
	PathProofByHash   = "/ct/v1/get-proof-by-hash"
	PathEntries       = "/ct/v1/get-entries"
	PathRoots         = "/ct/v1/get-roots"
	PathEntryAndProof = "/ct/v1/get-entry-and-proof"
)

// Routes of c2sp.org/static-ct-api. Package tile has the rest of a tile's path.
const (
	PathCheckpoint = "/checkpoint"
	PathTile       = "/tile/"
	PathIssuer     = "/issuer/"
)

// Routes of this protocol.
const (
	PathHead        = "/ctstaple/v1/head"
	PathProofs      = "/ctstaple/v1/proofs"
	PathAbsence     = "/ctstaple/v1/absence"
	PathLookup      = "/ctstaple/v1/lookup"
	PathLeaves      = "/ctstaple/v1/leaves"
	PathRevoke      = "/ctstaple/v1/revoke"
	PathRevocations = "/ctstaple/v1/revocations"
	PathRecent      = "/ctstaple/v1/recent-revocations"
	PathFeed        = "/ctstaple/v1/revocation-feed"
	PathBlob        = "/ctstaple/v1/blob/"
)

// Limits that both sides know.
const (
	MaxRequest  = 512 << 10 // body of a JSON request
	MaxResponse = 16 << 20  // body of any response but a blob or a data tile
	MaxBatch    = 256       // IDs in a request for proofs
	MaxLeaves   = 32        // indexes in a request for leaves
	MaxPage     = 1000      // entries, records or indexes in a response
)

// AddChain asks for an SCT.
type AddChain struct {
	Chain [][]byte `json:"chain"`
}

// STH is an RFC 6962 signed tree head.
type STH struct {
	Size      uint64 `json:"tree_size"`
	Timestamp uint64 `json:"timestamp"`
	Root      []byte `json:"sha256_root_hash"`
	Signature []byte `json:"tree_head_signature"`
}

// Consistency holds a proof of extension.
type Consistency struct {
	Consistency [][]byte `json:"consistency"`
}

// ProofByHash holds an inclusion proof.
type ProofByHash struct {
	Index     uint64   `json:"leaf_index"`
	AuditPath [][]byte `json:"audit_path"`
}

// Entry is one entry.
type Entry struct {
	Leaf  []byte `json:"leaf_input"`
	Extra []byte `json:"extra_data"`
}

// Entries is a run of entries.
type Entries struct {
	Entries []Entry `json:"entries"`
}

// EntryAndProof is an entry with its inclusion proof.
type EntryAndProof struct {
	Entry
	AuditPath [][]byte `json:"audit_path"`
}

// Roots is the accepted roots.
type Roots struct {
	Certificates [][]byte `json:"certificates"`
}

// Head holds an encoded head: the log's latest, or one presented to it.
type Head struct {
	Head []byte `json:"head"`
}

// ProofsRequest names certificates.
type ProofsRequest struct {
	IDs []proof.CertID `json:"ids"`
}

// Proofs answers a ProofsRequest, in its order.
type Proofs struct {
	Head   []byte      `json:"head"`
	Proofs []CertProof `json:"proofs"`
}

// CertProof is empty for an unknown certificate, and has Currency only for a current one.
type CertProof struct {
	Presence []byte `json:"presence,omitempty"`
	Currency []byte `json:"currency,omitempty"`
}

// Absence holds a proof that a certificate is not current.
type Absence struct {
	Head    []byte `json:"head"`
	Absence []byte `json:"absence"`
}

// Lookup holds one page of a listing.
type Lookup struct {
	Head    []byte `json:"head"`
	Listing []byte `json:"listing"`
}

// Leaves holds scattered leaves with their inclusion proofs, in the order asked for.
type Leaves struct {
	Leaves []ProvenLeaf `json:"leaves"`
}

// ProvenLeaf is a leaf with its inclusion proof.
type ProvenLeaf struct {
	Leaf      []byte   `json:"leaf_input"`
	AuditPath [][]byte `json:"audit_path"`
}

// Revoke carries a revocation request with the chain of its certificate. The answer is Proofs.
type Revoke struct {
	Chain   [][]byte `json:"chain"`
	Request []byte   `json:"request"`
}

// Revocations lists the entries that have an authority, and where to go on from.
type Revocations struct {
	Indexes []uint64 `json:"indexes"`
	Next    uint64   `json:"next"`
}
