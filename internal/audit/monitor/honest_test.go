package monitor_test

import (
	"crypto/elliptic"
	"crypto/sha256"
	"crypto/x509"
	"encoding/asn1"
	"fmt"
	"io"
	"math/big"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// A history is a real log that is used at random, with all that it has told anyone.
type history struct {
	*honest
	random *rand.Rand
	certs  []*crltest.Cert

	heads     []proof.SignedHead
	witnesses []witness
	scts      []promise
	gossip    []monitor.Message
}

type witness struct {
	cert *crltest.Cert
	kind evidence.Kind
	head []byte
	data []byte
}

type promise struct{ leaf, signature []byte }

func newHistory(t *testing.T, seed uint64) *history {
	h := &history{honest: newHonest(t), random: rand.New(rand.NewPCG(seed, 0))}
	h.heads = append(h.heads, must(h.Node().Log.Head()))
	return h
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

// flip returns the other ECDSA signature of the same message.
func flip(der []byte) []byte {
	var sig struct{ R, S *big.Int }
	must(asn1.Unmarshal(der, &sig))
	sig.S.Sub(elliptic.P256().Params().N, sig.S)
	return must(asn1.Marshal(sig))
}

func flipped(c *crltest.Cert) *crltest.Cert {
	var parts struct {
		TBS, Algorithm asn1.RawValue
		Signature      asn1.BitString
	}
	must(asn1.Unmarshal(c.Chain[0].Raw, &parts))
	signature := flip(parts.Signature.Bytes)
	parts.Signature = asn1.BitString{Bytes: signature, BitLength: 8 * len(signature)}
	return &crltest.Cert{Chain: append([]*x509.Certificate{must(x509.ParseCertificate(must(asn1.Marshal(parts))))}, c.Chain[1:]...), Key: c.Key}
}

func (h *history) newCert(ca *crltest.Cert, options ...crltest.Option) *crltest.Cert {
	name := func() string { return fmt.Sprintf("%c.%c.test", 'a'+h.random.IntN(3), 'a'+h.random.IntN(3)) }
	for range h.random.IntN(3) {
		options = append(options, also(name()))
	}
	precert, c := twins(ca, name(), append(options, lasting(time.Duration(1+h.random.IntN(40))*time.Hour))...)
	if h.random.IntN(4) == 0 {
		h.submit(precert)
	}
	h.certs = append(h.certs, c)
	return c
}

func (h *history) submit(c *crltest.Cert) {
	out, err := h.API.AddChain(h.t.Context(), c.Chain.Raw(), entry.IsPrecert(c.Chain[0]))
	if slices.Contains([]refusal.Code{refusal.Revoked, refusal.Expired, refusal.KeyBlocked}, refusal.CodeOf(err)) {
		return
	}
	check(h.t, err)
	leaf := must(out.Verify(h.Identity, must(entry.NewCert(c.Chain[0], c.Chain[1]))))
	h.scts = append(h.scts, promise{leaf: leaf.Bytes(), signature: out.Signature})
	h.gossip = append(h.gossip, sct(must(out.Bytes()), c))
}

// step does the nth thing. Every kind of thing comes up in twelve steps.
func (h *history) step(n int) {
	fresh := h.newCert(h.ca)
	old := pick(h.random, h.certs)
	switch n % 12 {
	case 0, 1, 2:
		h.submit(fresh)
	case 3:
		h.submit(fresh)
		h.submit(flipped(fresh))
		h.submit(h.newCert(h.ca, crltest.KeyOf(old)))
	case 4:
		h.Revoke(old, proof.Withdrawn)
	case 5:
		h.Revoke(fresh, proof.Withdrawn)
	case 6:
		h.submit(h.newCert(h.ca, crltest.KeyOf(old)))
		h.Revoke(old, proof.KeyCompromise)
	case 7:
		h.submit(fresh)
		must(h.Push(h.ca.CRL(fresh, old)))
	case 8:
		sub := h.root.Issue(fmt.Sprint("sub ", n), crltest.IsCA)
		h.submit(h.newCert(sub))
		must(h.Push(h.root.CRL(sub)))
	case 9, 10:
		h.advance(time.Duration(h.random.IntN(20*3600)) * time.Second)
	case 11:
		h.Restart()
	}
	h.heads = append(h.heads, must(h.Node().Log.Head()))
	h.gossip = append(h.gossip, heads(h.heads[len(h.heads)-1]))
	h.ask(fresh)
	h.ask(pick(h.random, h.certs))
}

// ask gets whichever witness the log will give.
func (h *history) ask(c *crltest.Cert) {
	out := must(h.API.Proofs(h.t.Context(), []proof.CertID{c.ID()}))
	if currency := out.Proofs[0].Currency; currency != nil {
		staple := x509ext.Staple{Head: must(proof.ParseSignedHead(out.Head)), Currency: proof.Currency(currency)}
		h.gossip = append(h.gossip, staples(api.SeenStaple{Staple: must(staple.Marshal()), Certificate: flipped(c).Chain[0].Raw, Issuer: c.Chain[1].Raw}))
		h.witnesses = append(h.witnesses, witness{cert: c, kind: evidence.ForgedCurrency, head: out.Head, data: currency})
		return
	}
	absent := must(h.API.Absence(h.t.Context(), c.ID()))
	h.gossip = append(h.gossip, absence(*absent, c))
	h.witnesses = append(h.witnesses, witness{cert: c, kind: evidence.ForgedAbsence, head: absent.Head, data: absent.Absence})
}

func TestHonestHistoriesRaiseNoAlarm(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			h := newHistory(t, seed)
			owners := []*owner{h.owner(), h.owner(light)}
			for range 40 {
				h.step(h.random.IntN(12))
				o := pick(h.random, owners)
				o.tell(pick(h.random, h.gossip))
				o.tell(h.gossip[len(h.gossip)-1])
				if n := h.random.IntN(8); n == 0 {
					o.restart()
				} else if n < 4 {
					o.poll()
				}
			}
			for _, o := range owners {
				for _, m := range h.gossip {
					o.tell(m)
				}
				o.poll()
				h.advance(time.Hour) // by when what was left unsettled would be reported
				o.poll()
			}
			if report := must(owners[0].Poll(t.Context())); report.Checked != report.Size || report.Size < 20 {
				t.Errorf("got %+v", report)
			}
		})
	}
}

// An accuser has a full copy of an honest log, and puts its parts together as it likes.
type accuser struct {
	*history
	leaves  [][]byte
	entries []replay.Entry
	chron   replay.Chron
	trees   []*searchtree.Tree // by size
	updates [][][]byte         // the true ones of each entry
	blobs   [][]byte
}

func newAccuser(h *history) *accuser {
	a := &accuser{history: h}
	cache := must(replay.OpenCache("", 0, nil))
	defer cache.Close()
	replayer := replay.New(replay.Config{Log: h.Identity, Cache: cache, Blobs: h.API.Blob})
	for i, e := range must(h.API.Entries(h.t.Context(), 0, h.heads[len(h.heads)-1].Size-1)).Entries {
		parsed := must(replay.Parse(uint64(i), e.Leaf))
		a.leaves = append(a.leaves, e.Leaf)
		a.entries = append(a.entries, parsed)
		a.updates = append(a.updates, replayer.ProveUpdates(parsed))
		check(h.t, replayer.Restore([][]byte{e.Leaf}))
		if parsed.Event.HasAuthority() {
			a.blobs = append(a.blobs, a.blob(parsed.Authority))
			if crl := must(entry.ParseAuthority(a.blobs[len(a.blobs)-1])).CRL; crl != nil {
				a.blobs = append(a.blobs, a.blob(crl.Digest))
			}
		}
	}
	a.chron.Append(a.leaves...)
	for size := range len(a.entries) + 1 {
		tree := new(searchtree.Tree)
		for _, e := range a.entries[:size] {
			status := map[entry.Event]uint8{entry.Issued: 1, entry.Revoked: 2, entry.Expired: 3}[e.Event]
			for _, key := range e.Keys() {
				if status != 0 {
					must(tree.Set(key, searchtree.Value{Status: status, Index: e.Index}))
				}
			}
		}
		a.trees = append(a.trees, tree)
	}
	return a
}

func (a *accuser) blob(digest entry.Digest) []byte {
	body := must(a.API.Blob(a.t.Context(), digest))
	defer body.Close()
	return must(io.ReadAll(body))
}

// rarely is when a part is swapped for another. Most parts must fit, or no file gets far.
func (a *accuser) rarely() bool { return a.random.IntN(6) == 0 }

func (a *accuser) file(kind evidence.Kind) evidence.File {
	head := pick(a.random, a.heads[1:])
	other := pick(a.random, a.heads)
	w := pick(a.random, a.witnesses)
	promised := pick(a.random, a.scts)
	f := evidence.File{Kind: kind, Head: head.Bytes(), Other: other.Bytes(), Promised: promised.leaf, Signature: promised.signature}
	e := pick(a.random, a.entries[:head.Size])
	f.Name = a.random.IntN(len(e.Facts.Names))
	key := e.Keys()[f.Name]
	indexes := []uint64{e.Index}
	switch kind {
	case evidence.Fork, evidence.BadHead:
		indexes = []uint64{other.Size - 1}
	case evidence.BadEntry:
		indexes = []uint64{e.Index - 1, e.Index}
		f.Updates = a.updates[e.Index]
	case evidence.BlockedKey, evidence.SwappedCertificate:
		earlier := pick(a.random, slices.DeleteFunc(slices.Clone(a.entries), func(o replay.Entry) bool { return !slices.Equal(o.Facts.SPKI, e.Facts.SPKI) }))
		indexes = []uint64{earlier.Index, e.Index}
		f.Updates = [][]byte{a.trees[e.Index+1].ProveUpdate(earlier.Keys()[0])}
	case evidence.BrokenSCT:
		indexes = []uint64{must(entry.ParseLeaf(f.Promised)).Index}
		a.swapSCT(&f, head)
	case evidence.ForgedCurrency, evidence.ForgedAbsence:
		key, indexes = a.addWitness(&f, w)
	}
	for _, index := range indexes {
		if a.rarely() {
			index = a.random.Uint64N(head.Size)
		}
		if index < head.Size {
			f.Leaves = append(f.Leaves, evidence.Leaf{Index: index, Leaf: a.leaves[index], Path: api.FormatHashes(a.chron.Prove(index, head.Size))})
		}
	}
	tree := a.trees[head.Size]
	if a.rarely() {
		tree = pick(a.random, a.trees)
	}
	if a.rarely() {
		key = pick(a.random, pick(a.random, a.entries).Keys())
	}
	f.Listing = tree.List(searchtree.Range{Prefix: key}, 1)
	a.shuffle(&f)
	return f
}

func (a *accuser) swapSCT(f *evidence.File, head proof.SignedHead) {
	switch a.random.IntN(6) {
	case 0:
		second := flip(f.Signature[4:])
		f.Signature = slices.Concat(f.Signature[:2], []byte{0, byte(len(second))}, second)
	case 1:
		f.Promised = pick(a.random, a.leaves)
	case 2: // the same key signs tree heads in the same way
		head, f.Signature, _ = a.Node().Log.TreeHead()
		f.Promised = signed.TreeHead(head.Time, head.Size, head.ChronRoot)
	}
}

func (a *accuser) addWitness(f *evidence.File, w witness) (key []byte, indexes []uint64) {
	c := w.cert
	f.Witness = w.data
	if !a.rarely() {
		f.Other = w.head
	}
	if w.kind != f.Kind { // cut it down, or pad it with v = 0
		f.Witness = append(slices.Clone(w.data), make([]byte, 32)...)[:128-len(w.data)]
	} else if a.rarely() {
		f.Witness = pick(a.random, a.entries).Accumulator[:] // each is a witness under the next
	}
	if a.rarely() {
		c = pick(a.random, a.certs)
	}
	issuer := sha256.Sum256(c.Chain[1].RawSubjectPublicKeyInfo)
	if a.rarely() {
		issuer = sha256.Sum256(a.root.Chain[0].RawSubjectPublicKeyInfo)
	}
	f.TBS, f.IssuerKeyHash = c.Chain[0].RawTBSCertificate, issuer[:]
	for _, e := range a.entries {
		if e.ID == c.ID() && (indexes == nil || a.rarely()) {
			indexes = []uint64{e.Index - 1, e.Index}[a.random.IntN(2):]
		}
	}
	return must(entry.Cert{DER: c.Chain[0].Raw}.Facts()).Names[0].Key(c.ID()), indexes
}

func (a *accuser) shuffle(f *evidence.File) {
	f.Updates = slices.Clone(f.Updates)
	for _, blob := range a.blobs {
		if !a.rarely() {
			f.Blobs = append(f.Blobs, blob)
		}
	}
	switch a.random.IntN(30) {
	case 0:
		slices.Reverse(f.Leaves)
	case 1:
		slices.Reverse(f.Updates)
	case 2:
		f.Updates = pick(a.random, a.updates)
	case 3:
		f.Updates = f.Updates[:len(f.Updates)/2]
	case 4:
		f.Head, f.Other = f.Other, f.Head
	case 5:
		f.Other = nil
	case 6:
		f.Listing = nil
	case 7:
		f.Leaves = f.Leaves[len(f.Leaves)/2:]
	case 8:
		for i := range f.Leaves {
			f.Leaves[i].Index++
		}
	case 9:
		for i := range f.Leaves {
			f.Leaves[i].Leaf = pick(a.random, a.leaves)
		}
	}
}

func TestNoRearrangementIsEvidence(t *testing.T) {
	// Each kind, with how it acquits once all its proofs have held.
	for kind, acquittals := range map[evidence.Kind][]string{
		evidence.ConflictingHeads:   {"can be of one history"},
		evidence.Fork:               {"extends the smaller"},
		evidence.BadHead:            {"agrees with its last entry"},
		evidence.BadEntry:           {"follows from the one before"},
		evidence.BlockedKey:         {"no certificate is admitted", "was not current when"},
		evidence.SwappedCertificate: {"do not give one ID"},
		evidence.HiddenCertificate:  {"takes account of the entry"},
		evidence.NoAuthority:        {"has all the authority", "not in the file"},
		evidence.ForgedCurrency:     {"tells the truth", "do not show when it was issued"},
		evidence.ForgedAbsence:      {"tells the truth"},
		evidence.BrokenSCT:          {"nothing contradicts", "did not sign"},
	} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			h := newHistory(t, uint64(len(kind)))
			for n := range 24 {
				h.step(n)
			}
			a := newAccuser(h)
			for range 1000 {
				f := a.file(kind)
				finding, err := f.Verify(h.Identity)
				if err == nil {
					t.Fatalf("an honest log is convicted: %s\n%s", finding, must(f.Marshal()))
				}
				acquittals = slices.DeleteFunc(acquittals, func(text string) bool { return strings.Contains(err.Error(), text) })
			}
			if len(acquittals) > 0 {
				t.Errorf("no file got as far as %q", acquittals)
			}
		})
	}
}
