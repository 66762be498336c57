package state

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/store/cache"
	"github.com/ctstaple/ctstaple/proof"
)

// A model is the entries themselves, from which each answer is worked out the slow way.
type model []modelEntry

type modelEntry struct {
	cert  *Cert
	event entry.Event
	after proof.Status
	time  time.Time
}

func leafOf(index int) tlog.Hash { return tlog.RecordHash(fmt.Append(nil, index)) }

func randomCert(random *rand.Rand, now time.Time) *Cert {
	id := proof.CertID(sha256.Sum256(fmt.Append(nil, random.Uint64())))
	return &Cert{
		ID:          id,
		Key:         entry.Digest{byte(random.IntN(40))},
		SearchKeys:  [][]byte{slices.Concat([]byte{byte(random.IntN(9))}, id[:])},
		Family:      FamilyKey{byte(random.IntN(30))},
		NotAfter:    now.Add(time.Duration(random.IntN(20)) * time.Second).Truncate(time.Second),
		element:     accumulator.ElementOf(id),
		serial:      crl.SerialKey{byte(random.IntN(50))},
		fingerprint: shorten(entry.Digest(id)),
	}
}

func (m model) statuses() map[*Cert]proof.Status {
	statuses := make(map[*Cert]proof.Status)
	for _, e := range m {
		statuses[e.cert] = e.after
	}
	return statuses
}

// stage adds what has expired and some random entries to a draft, and returns the model with them.
func (m model) stage(t *testing.T, random *rand.Rand, d Draft, now time.Time) model {
	t.Helper()
	next := slices.Clone(m)
	add := func(c *Cert, event entry.Event) {
		after, err := event.After(next.statuses()[c])
		if err != nil {
			return
		}
		if len(next)%2 == 1 { // it must make no difference, among staged changes too
			d.Prefetch([]*Cert{c, next[len(next)-1].cert, c, next[len(next)/2].cert})
		}
		if err := d.Apply(c, event, now); err != nil {
			t.Fatal(err)
		}
		if err := d.AddLeaf(leafOf(len(next))); err != nil {
			t.Fatal(err)
		}
		next = append(next, modelEntry{cert: c, event: event, after: after, time: now})
	}

	for id, found := d.NextExpired(now); found; id, found = d.NextExpired(now) {
		add(m[slices.IndexFunc(m, func(e modelEntry) bool { return e.cert.ID == id })].cert, entry.Expired)
	}
	for c, status := range next.statuses() {
		if status == proof.Current && now.After(c.NotAfter) || status == proof.Expired && !now.After(c.NotAfter) {
			t.Fatalf("at %v a certificate that lasts until %v is %v", now, c.NotAfter, status)
		}
	}

	for range random.IntN(10) {
		add(randomCert(random, now), []entry.Event{entry.Issued, entry.Issued, entry.Revoked}[random.IntN(3)])
		add(next[random.IntN(len(next))].cert, []entry.Event{entry.Reencoded, entry.Revoked, entry.KeyBlocked}[random.IntN(3)])
	}
	return next
}

func same[T comparable](t *testing.T, what string, got, want []T) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// checkAround compares the answers about one entry and its certificate.
func (m model) checkAround(t *testing.T, d *Disk, index int) {
	t.Helper()
	c, v, statuses := m[index].cert, d.Published(), m.statuses()
	var history, revocations []uint64
	var withKey, withSerial, members []proof.CertID
	var blocked bool
	var sizeThen uint64
	for i, e := range m {
		if isFirst := slices.IndexFunc(m, func(o modelEntry) bool { return o.cert == e.cert }) == i; isFirst {
			if e.cert.Key == c.Key {
				withKey = slices.Insert(withKey, 0, e.cert.ID)
			}
			if e.cert.serial == c.serial {
				withSerial = slices.Insert(withSerial, 0, e.cert.ID)
			}
			if e.cert.Family == c.Family && statuses[e.cert] == proof.Current {
				members = append(members, e.cert.ID)
			}
		}
		if e.cert == c {
			history = append(history, uint64(i))
		}
		if i >= index && e.event.HasAuthority() {
			revocations = append(revocations, uint64(i))
		}
		if !e.time.After(m[index].time) {
			sizeThen++
		}
		blocked = blocked || e.event == entry.KeyBlocked && e.cert.Key == c.Key
	}

	var gotKey, gotMembers []proof.CertID
	var gotRevocations []uint64
	for logged, err := range v.WithKey(c.Key, v.Size()) {
		if err != nil {
			t.Fatal(err)
		}
		gotKey = append(gotKey, logged.ID)
	}
	for member, err := range d.Members(c.Family) {
		if err != nil {
			t.Fatal(err)
		}
		gotMembers = append(gotMembers, member.ID)
	}
	entries, count := v.Revocations(uint64(index))
	for r := range entries {
		gotRevocations = append(gotRevocations, r.Index)
	}
	same(t, "by key", gotKey, withKey)
	same(t, "members", gotMembers, members)
	same(t, "revocations", gotRevocations, revocations)
	same(t, "history", v.History(c.ID), history)
	same(t, "by serial", slices.Collect(d.WithSerial(c.serial)), withSerial)
	same(t, "by fingerprint", slices.Sorted(d.MayHaveFingerprint(entry.Digest(c.ID))), history)

	status, slot, path := v.Presence(c.ID)
	value, err := searchtree.VerifyPath(v.Head().SearchRoot, c.SearchKeys[0], path)
	_, notMember := v.Accumulator().Witness(slot, c.element)
	if err != nil || status != statuses[c] || proof.Status(value.Status) != status || (notMember == nil) != (status == proof.Current) {
		t.Fatalf("status %v, want %v; in the tree %v, %v; witness: %v", status, statuses[c], value, err, notMember)
	}
	leaf, found := v.FindLeaf(leafOf(index))
	if !found || leaf != uint64(index) || count != len(revocations) || v.IsBlocked(c.Key) != blocked || v.SizeAt(m[index].time) != sizeThen {
		t.Fatalf("entry %d: leaf %d, %d revocations, blocked %t, size then %d", index, leaf, count, v.IsBlocked(c.Key), v.SizeAt(m[index].time))
	}
}

func (m model) checkCounts(t *testing.T, v View) {
	t.Helper()
	counts, families, got := map[proof.Status]int{}, map[FamilyKey]int{}, map[FamilyKey]int{}
	for c, status := range m.statuses() {
		counts[status]++
		if status == proof.Current {
			families[c.Family]++
		}
	}
	for _, f := range v.Families() {
		got[m[f.Sample].cert.Family] = f.Current
	}
	for _, status := range []proof.Status{proof.Current, proof.Revoked, proof.Expired} {
		if v.Count(status) != counts[status] || !maps.Equal(got, families) {
			t.Fatalf("%d are %v, want %d; families %v, want %v", v.Count(status), status, counts[status], got, families)
		}
	}
}

func TestAgainstTheEntries(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	secret := accumulator.GenerateSecret()
	files := cache.Config{Dir: "cache", FS: vfs.NewMem(), Bytes: 100 << 10}
	open := func() *Disk {
		d, err := Open(files, secret)
		if err != nil {
			t.Fatal(err)
		}
		return d
	}
	d := open()
	defer func() { d.Close() }()

	var m model
	now := time.Unix(1_800_000_000, 0).UTC()
	for range 120 {
		now = now.Add(time.Duration(1+random.IntN(4)) * 250 * time.Millisecond)
		draft := d.Begin()
		next := m.stage(t, random, draft, now)
		head, err := draft.Finish()
		if err != nil {
			t.Fatal(err)
		}
		if len(next) == 0 || random.IntN(6) == 0 {
			draft.Rollback()
			continue
		}
		draft.Publish(head)
		m = next

		m.checkAround(t, d, random.IntN(len(m)))
		m.checkCounts(t, d.Published())
		if err := d.SaveIfDue(); err != nil {
			t.Fatal(err)
		}
		if random.IntN(10) == 0 {
			d.Close()
			d = open()
			if resumed, err := d.Begin().Finish(); err != nil || resumed != head {
				t.Fatalf("resumed at %+v, not %+v: %v", resumed, head, err)
			}
		}
	}
}

func TestScansCrossTheirSteps(t *testing.T) {
	d, err := Open(cache.Config{}, accumulator.GenerateSecret())
	if err != nil {
		t.Fatal(err)
	}
	defer d.Close()

	random := rand.New(rand.NewPCG(1, 2))
	draft := d.Begin()
	var ids, members []proof.CertID
	for i := range 2*scanStep + 1 {
		c := randomCert(random, time.Now())
		c.Family, c.serial = FamilyKey{}, crl.SerialKey{}
		if err := draft.Apply(c, entry.Issued, time.Now()); err != nil || draft.AddLeaf(leafOf(i)) != nil {
			t.Fatal(err)
		}
		ids = append(ids, c.ID)
	}
	head, err := draft.Finish()
	if err != nil {
		t.Fatal(err)
	}
	draft.Publish(head)

	for member, err := range d.Members(FamilyKey{}) {
		if err != nil {
			t.Fatal(err)
		}
		members = append(members, member.ID)
	}
	bySerial := slices.Collect(d.WithSerial(crl.SerialKey{}))
	slices.Reverse(bySerial)
	if !slices.Equal(members, ids) || !slices.Equal(bySerial, ids) {
		t.Errorf("of %d certificates, %d are members and %d have the serial number", len(ids), len(members), len(bySerial))
	}
}

// A monitor's cache has tables of the same names, and no checkpoint that a log would know.
func TestACacheWithNoCheckpointIsEmptied(t *testing.T) {
	files := cache.Config{Dir: "cache", FS: vfs.NewMem()}
	db, err := cache.Open(files)
	if err != nil {
		t.Fatal(err)
	}
	blocked := digestKey(tableBlocked, entry.Digest{1})
	db.Set(blocked, nil)
	if err := errors.Join(db.Checkpoint(), db.Close()); err != nil {
		t.Fatal(err)
	}

	d, err := Open(files, accumulator.GenerateSecret())
	if err != nil {
		t.Fatal(err)
	}
	defer d.Close()
	if _, found := d.db.Get(blocked); found {
		t.Error("a key that this log never blocked is blocked")
	}
}

// It is the race detector that gets the most out of this test.
func TestReadersBesideCheckpointsAndResets(t *testing.T) {
	d, err := Open(cache.Config{Bytes: 16 << 10}, accumulator.GenerateSecret())
	if err != nil {
		t.Fatal(err)
	}
	defer d.Close()

	ctx, stop := context.WithCancel(t.Context())
	var readers sync.WaitGroup
	defer readers.Wait()
	defer stop()
	for range 2 {
		readers.Go(func() {
			for ; ctx.Err() == nil; runtime.Gosched() {
				d.Scrub(ctx, nil)
				if err := d.Read(checkWhole); err != nil && !errors.Is(err, ErrRebuilding) { // the writer looks at Err
					t.Error(err)
					return
				}
			}
		})
	}

	random := rand.New(rand.NewPCG(3, 4))
	now := time.Unix(1_800_000_000, 0).UTC()
	for range 3 {
		var m model
		for range 15 {
			now = now.Add(time.Second)
			draft := d.Begin()
			m = m.stage(t, random, draft, now)
			head, err := draft.Finish()
			if err != nil {
				t.Fatal(err)
			}
			draft.Publish(head)
			if err := d.SaveIfDue(); err != nil {
				t.Fatal(err)
			}
		}
		if err := errors.Join(d.Err(), d.Reset()); err != nil {
			t.Fatal(err)
		}
	}
}

// checkWhole reads all of both trees, and compares them with the head.
func checkWhole(v View) error {
	var all searchtree.Range
	_, _, err := searchtree.VerifyListing(v.Head().SearchRoot, all, v.Search(all, 1000))
	if err == nil && !Contains(v, *v.Head()) {
		return errors.New("the chronological tree is not the head's")
	}
	return err
}
