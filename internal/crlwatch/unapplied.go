package crlwatch

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"log/slog"
	"maps"
	"math/big"
	"slices"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/store"
)

const unappliedPrefix = "crl/unapplied/"

// Limits on the notes. Past them a list is still refused by name, and logged.
const (
	maxUnapplied      = 4096
	maxUnappliedOfKey = 16
)

// An unappliedList is the stored note of a list that a known CA signed and the log refused.
type unappliedList struct {
	api.UnappliedCRL
	Signer []byte    `json:"signer"` // DER
	Series string    `json:"series"` // a hash
	Noted  time.Time `json:"noted"`

	signer *x509.Certificate
}

func (u *unappliedList) edition() crl.Edition {
	number, _ := new(big.Int).SetString(u.Number, 10) // nil if there is none
	return crl.Edition{Date: u.ThisUpdate, Number: number}
}

func (u *unappliedList) isReplay() bool { return u.Reason == api.UnappliedOlder }

// madeUpForBy reports whether the kept list, of the same key, tells all that u would have. Anyone can
// send an old list, and that must not cost a CA its coverage.
func (u *unappliedList) madeUpForBy(k *keptList, now time.Time) bool {
	if k.IssuerName() != crl.NameOf(u.signer.RawSubject) {
		return false
	}
	issuedSince := k.ThisUpdate.After(u.Noted)
	if u.isReplay() {
		return issuedSince // it was made up for from the start, but is shown for a while
	}
	isStale := !u.NextUpdate.IsZero() && now.After(u.NextUpdate)
	switch {
	case hex.EncodeToString(k.Hash[:]) == u.SHA256:
		return true
	case k.Unrestricted() || hashSeries(k.List) == u.Series:
		// The date of a list that came too early may be wrong, so there a higher number will do.
		return issuedSince || k.Edition().Compare(u.edition()) > 0 || u.Reason == api.UnappliedEarly && k.Edition().LaterThan(u.edition())
	}
	return isStale && k.ThisUpdate.After(u.ThisUpdate)
}

func hashSeries(list *crl.List) string {
	return fmt.Sprintf("%x", sha256.Sum256([]byte(list.Series())))
}

// An unappliedSet notes the refused lists of known CAs, in the log's store, until later lists make
// up for them. Lists that wait for an upgrade are kept, and so are not here.
type unappliedSet struct {
	store   store.Store
	catalog *catalog
	cas     *caSet
	now     func() time.Time
	logger  *slog.Logger

	writing sync.Mutex   // orders changes to the store
	mu      sync.RWMutex // guards notes, which is changed only while writing is held
	notes   map[string]*unappliedList
}

func newUnappliedSet(cfg Config, c *catalog, cas *caSet) *unappliedSet {
	return &unappliedSet{store: cfg.Store, catalog: c, cas: cas, now: cfg.Log.Now, logger: cfg.Logger, notes: make(map[string]*unappliedList)}
}

func warnUnapplied(logger *slog.Logger, u api.UnappliedCRL) {
	logger.Warn("a CRL is not applied", "issuer", u.Issuer, "number", u.Number, "dated", u.ThisUpdate, "crl", u.SHA256, "reason", u.Reason, "cause", u.Why)
}

// refuse notes that the list is not applied, and returns why.
func (set *unappliedSet) refuse(ctx context.Context, list *crl.List, signer *x509.Certificate, reason string, why error) error {
	set.cas.add(signer)
	u := &unappliedList{
		UnappliedCRL: api.UnappliedCRL{CRL: describe(list), Reason: reason, Why: why.Error()},
		Signer:       signer.Raw, Series: hashSeries(list), Noted: set.now(), signer: signer,
	}
	if !set.stillMatters(u) {
		u.Reason = api.UnappliedOlder
	}
	return cmp.Or(set.note(ctx, u), why)
}

// note keeps one note of each series, and one more for its replays.
func (set *unappliedSet) note(ctx context.Context, u *unappliedList) error {
	set.writing.Lock()
	defer set.writing.Unlock()
	var replaced []string
	var ofKey int
	for key, old := range set.notes {
		sameKind := old.Series == u.Series && old.isReplay() == u.isReplay()
		switch {
		case !crl.ShareKey(old.signer, u.signer):
		case !set.stillMatters(old), sameKind && !u.isReplay() && u.edition().Compare(old.edition()) > 0:
			replaced = append(replaced, key)
		case sameKind:
			return nil
		case old.isReplay() == u.isReplay():
			ofKey++
		}
	}

	warnUnapplied(set.logger, u.UnappliedCRL)
	if ofKey >= maxUnappliedOfKey || len(set.notes)-len(replaced) >= maxUnapplied {
		return nil
	}
	encoded, err := json.Marshal(u)
	if err != nil {
		return err
	}
	key := fmt.Sprintf("%s%x", unappliedPrefix, sha256.Sum256(encoded))
	if err := set.store.Put(ctx, key, encoded); err != nil {
		return err
	}
	set.mu.Lock()
	set.notes[key] = u
	set.mu.Unlock()
	return cmp.Or(set.delete(ctx, slices.DeleteFunc(replaced, func(old string) bool { return old == key })), announce(ctx, set.store))
}

// delete is for a caller that has locked set.writing.
func (set *unappliedSet) delete(ctx context.Context, keys []string) error {
	for _, key := range keys {
		if err := set.store.Delete(ctx, key); err != nil {
			return err
		}
		set.mu.Lock()
		delete(set.notes, key)
		set.mu.Unlock()
	}
	return nil
}

func (set *unappliedSet) stillMatters(u *unappliedList) bool {
	now := set.now()
	return now.Sub(u.signer.NotAfter) <= keepObsolete &&
		!slices.ContainsFunc(set.catalog.signedBy(u.signer), func(k *keptList) bool { return u.madeUpForBy(k, now) })
}

// signedBy returns the notes that still matter of the lists with the name and the key of ca.
func (set *unappliedSet) signedBy(ca *x509.Certificate) []api.UnappliedCRL {
	return set.matching(func(u *unappliedList) bool {
		return crl.ShareKey(u.signer, ca) && crl.NameOf(u.signer.RawSubject) == crl.NameOf(ca.RawSubject)
	})
}

func (set *unappliedSet) all() []api.UnappliedCRL {
	return set.matching(func(*unappliedList) bool { return true })
}

func (set *unappliedSet) matching(wanted func(*unappliedList) bool) (found []api.UnappliedCRL) {
	set.mu.RLock()
	defer set.mu.RUnlock()
	for _, u := range set.notes {
		if wanted(u) && set.stillMatters(u) {
			found = append(found, u.UnappliedCRL)
		}
	}
	return latestOf(found)
}

func (set *unappliedSet) load(ctx context.Context) error {
	set.writing.Lock()
	defer set.writing.Unlock()
	notes := maps.Clone(set.notes)
	err := loadObjects(ctx, set.store, unappliedPrefix, notes, func(encoded []byte) (u *unappliedList, err error) {
		u = new(unappliedList)
		if err := json.Unmarshal(encoded, u); err != nil {
			return nil, err
		}
		u.signer, err = x509.ParseCertificate(u.Signer)
		if err == nil {
			set.cas.add(u.signer)
		}
		return u, err
	})
	if err != nil {
		return err
	}

	set.mu.Lock()
	defer set.mu.Unlock()
	set.notes = notes
	return nil
}

func (set *unappliedSet) prune(ctx context.Context) error {
	set.writing.Lock()
	defer set.writing.Unlock()
	var done []string
	for key, u := range set.notes {
		if !set.stillMatters(u) {
			done = append(done, key)
		}
	}
	return set.delete(ctx, done)
}
