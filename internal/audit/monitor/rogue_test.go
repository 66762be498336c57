package monitor_test

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"math/big"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// A rogue is a log that holds its real keys and signs whatever it is told to. The keys are always
// the same, so a second rogue is a second history of the same log.
type rogue struct {
	log   *proof.Log
	world *crltest.World
	ca    *crltest.Cert
	key   *ecdsa.PrivateKey
	s     fr.Element

	mu       sync.Mutex
	mirror   *rogue // answers in this one's place
	product  fr.Element
	tree     searchtree.Tree
	chron    replay.Chron
	entries  []api.Entry
	statuses map[proof.CertID]proof.Status
	blobs    map[entry.Digest][]byte
	head     proof.SignedHead
}

func newRogue(t testing.TB) *rogue {
	world := crltest.NewWorld(t, time.Now().Truncate(time.Second))
	return startRogue(t, world, world.Root("root").Issue("intermediate", crltest.IsCA))
}

// twin starts another history.
func (r *rogue) twin(t testing.TB) *rogue { return startRogue(t, r.world, r.ca) }

func startRogue(t testing.TB, world *crltest.World, ca *crltest.Cert) *rogue {
	seed := bytes.Repeat([]byte{0x2a}, 32)
	r := &rogue{
		world: world, ca: ca, key: must(ecdsa.ParseRawPrivateKey(elliptic.P256(), seed)), product: fr.One(),
		statuses: make(map[proof.CertID]proof.Status), blobs: make(map[entry.Digest][]byte),
	}
	r.s.SetBytes(seed)
	server := httptest.NewServer(r)
	t.Cleanup(server.Close)
	r.log = must(proof.NewLog(server.URL, &r.key.PublicKey, must(accumulator.ParseSecret(seed)).Public().Bytes(), 4*time.Hour))
	r.sign()
	return r
}

func (r *rogue) becomes(other *rogue) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.mirror = other
}

func (r *rogue) factor(id proof.CertID) *fr.Element {
	x := must(fr.Hash(id[:], []byte("CTSTAPLE-V1-ELEMENT_XMD:SHA-256"), 1))[0]
	return x.Add(&x, &r.s)
}

func point(k *fr.Element) [48]byte {
	return new(bls.G1Affine).ScalarMultiplicationBase(k.BigInt(new(big.Int))).Bytes()
}

// sign signs the present state, a moment later.
func (r *rogue) sign(cheats ...func(*proof.SignedHead)) proof.SignedHead {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.world.Advance(time.Second)
	r.head = proof.SignedHead{
		Log: r.log.ID().Hint(), Size: r.chron.Size(), Time: r.world.Now().UTC(),
		ChronRoot: r.chron.Root(r.chron.Size()), SearchRoot: r.tree.Root(), Accumulator: point(&r.product),
	}
	for _, cheat := range cheats {
		cheat(&r.head)
	}
	body := r.head.Bytes()[:proof.SignedHeadSize-len(r.head.Signature)]
	r.head.Signature = must(signed.Sign(r.key, signed.Head.Message(r.log.ID(), r.log.AccumulatorKey(), body)))
	return r.head
}

// A deed is an entry to make. Left alone, all that it does not set is done by the rules.
type deed struct {
	cert      *crltest.Cert
	event     entry.Event
	authority []byte
	id        proof.CertID
	hideName  int // counted from 1
	leaf      func(*entry.Leaf)
	extra     func(*entry.Extra)
}

func (r *rogue) do(d deed) *entry.Leaf {
	defer r.sign()
	r.mu.Lock()
	defer r.mu.Unlock()
	c := d.cert.Chain
	leaf := &entry.Leaf{Time: r.world.Now().UTC(), Cert: must(entry.NewCert(c[0], c.Issuer())), Index: r.chron.Size(), Event: d.event, ID: d.id}
	if d.id == (proof.CertID{}) {
		leaf.ID = d.cert.ID()
	}
	before := r.statuses[leaf.ID]
	after := map[entry.Event]proof.Status{entry.Issued: proof.Current, entry.Revoked: proof.Revoked, entry.Expired: proof.Expired}[d.event]
	if after != proof.Unknown {
		r.statuses[leaf.ID] = after
		for i, name := range must(leaf.Cert.Facts()).Names {
			if i+1 != d.hideName {
				must(r.tree.Set(name.Key(leaf.ID), searchtree.Value{Status: uint8(after), Index: leaf.Index}))
			}
		}
		if after == proof.Current {
			r.product.Mul(&r.product, r.factor(leaf.ID))
		} else if before == proof.Current {
			r.product.Div(&r.product, r.factor(leaf.ID))
		}
	}
	leaf.Accumulator = point(&r.product)
	leaf.SearchRoot = r.tree.Root()
	leaf.Authority = r.keep(d.authority)
	extra := entry.Extra{Issuers: c[1:].Raw()}
	if leaf.Cert.Precert {
		extra.Precert = c[0].Raw
	}
	if d.leaf != nil {
		d.leaf(leaf)
	}
	if d.extra != nil {
		d.extra(&extra)
	}
	r.chron.Append(leaf.Bytes())
	r.entries = append(r.entries, api.Entry{Leaf: leaf.Bytes(), Extra: must(extra.Bytes())})
	return leaf
}

func (r *rogue) keep(blob []byte) entry.Digest {
	r.blobs[sha256.Sum256(blob)] = blob
	return sha256.Sum256(blob)
}

func (r *rogue) issue(name string, options ...crltest.Option) *crltest.Cert {
	c := r.ca.Issue(name, options...)
	r.do(deed{cert: c, event: entry.Issued})
	return c
}

func (r *rogue) revoke(c *crltest.Cert) {
	r.do(deed{cert: c, event: entry.Revoked, authority: request(c, c, proof.Withdrawn)})
}

// request is an authority that signer's key gives for c.
func request(signer, c *crltest.Cert, reason proof.Reason) []byte {
	return must(entry.Authority{Request: new(must(proof.SignRevocation(signer.Key, c.ID(), reason)))}.Bytes())
}

// listed is an authority that names a CRL.
func (r *rogue) listed(list []byte, issuers ...*crltest.Cert) []byte {
	authority := entry.CRLAuthority{Digest: r.keep(list)}
	for _, issuer := range issuers {
		authority.Issuers = append(authority.Issuers, issuer.Chain[0].Raw)
	}
	return must(entry.Authority{CRL: &authority}.Bytes())
}

// bySuccessor is an authority that names a CRL from another key of the log's CA.
func (r *rogue) bySuccessor(list []byte, succession ...*x509.Certificate) []byte {
	authority := entry.CRLAuthority{Digest: r.keep(list), Issuers: r.ca.Chain[:1].Raw(), Succession: chain.Chain(succession).Raw()}
	return must(entry.Authority{CRL: &authority}.Bytes())
}

// slip puts an element into the accumulator and nowhere else.
func (r *rogue) slip(c *crltest.Cert) { r.product.Mul(&r.product, r.factor(c.ID())) }

// staple vouches for any certificate.
func (r *rogue) staple(c *crltest.Cert) api.SeenStaple {
	witness := point(new(fr.Element).Div(&r.product, r.factor(c.ID())))
	return api.SeenStaple{Staple: must(x509ext.Staple{Head: r.head, Currency: witness}.Marshal()), Certificate: c.Chain[0].Raw, Issuer: c.Chain[1].Raw}
}

// absence denies any certificate.
func (r *rogue) absence(c *crltest.Cert) api.Absence {
	v := fr.One()
	w := point(new(fr.Element).Div(new(fr.Element).Add(&r.product, &v), r.factor(c.ID())))
	return api.Absence{Head: r.head.Bytes(), Absence: append(w[:], v.Marshal()...)}
}

// sct promises that c is at index.
func (r *rogue) sct(c *crltest.Cert, index uint64) []byte {
	leaf := &entry.Leaf{Time: r.world.Now(), Cert: must(entry.NewCert(c.Chain[0], c.Chain[1])), Index: index, Event: entry.Issued, ID: c.ID()}
	id := r.log.ID()
	sct := entry.SCT{LogID: id[:], Timestamp: uint64(leaf.Time.UnixMilli()), Extensions: leaf.Extensions(), Signature: must(signed.SignCT(r.key, leaf.Bytes()))}
	return must(sct.Bytes())
}

func (r *rogue) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.mirror != nil {
		r.mirror.ServeHTTP(w, req)
		return
	}
	q := req.URL.Query()
	number := func(text string) uint64 { return must(strconv.ParseUint(text, 10, 64)) }
	digest, _ := hex.DecodeString(strings.TrimPrefix(req.URL.Path, api.PathBlob))
	var out any
	switch path := req.URL.Path; {
	case path == api.PathHead:
		out = api.Head{Head: r.head.Bytes()}
	case path == api.PathEntries: // two at a time, so that pages end short of the head
		start := number(q.Get("start"))
		out = api.Entries{Entries: r.entries[start:min(start+2, number(q.Get("end"))+1)]}
	case path == api.PathLeaves && number(q.Get("tree_size")) <= r.chron.Size():
		var leaves api.Leaves
		for _, index := range q["index"] {
			path := api.FormatHashes(r.chron.Prove(number(index), number(q.Get("tree_size"))))
			leaves.Leaves = append(leaves.Leaves, api.ProvenLeaf{Leaf: r.entries[number(index)].Leaf, AuditPath: path})
		}
		out = leaves
	case path == api.PathLookup:
		var id proof.CertID
		_ = id.UnmarshalText([]byte(q.Get("id")))
		prefix := must(names.Parse(q.Get("name"))).Select(q.Has("subdomains"), id)
		out = api.Lookup{Head: r.head.Bytes(), Listing: r.tree.List(searchtree.Range{Prefix: prefix}, api.MaxPage)}
	case len(digest) == sha256.Size && r.blobs[entry.Digest(digest)] != nil:
		_, _ = w.Write(r.blobs[entry.Digest(digest)])
		return
	default:
		w.WriteHeader(http.StatusNotFound)
		out = refusal.Error{Code: refusal.NotFound, Message: "no"}
	}
	_ = json.NewEncoder(w).Encode(out)
}
