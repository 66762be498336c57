package cosigner

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/monitor"
	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

// prefixRelay and a veto's name are the key of a request that the log has yet to take.
const prefixRelay = "relay/"

// A push to the log may take pushPatience, and a second more for each slowestPush bytes. The log
// itself ends an upload that is slower.
const (
	pushPatience = 30 * time.Second
	slowestPush  = 128 << 10
)

// unconfirmed is why a revocation stays queued although the log has accepted it.
type unconfirmed struct{ cause error }

func (u unconfirmed) Error() string { return "the log has accepted it, but " + u.cause.Error() }

// A relay passes on to the log the revocations that came straight to the cosigner, for the sake of
// clients that know no committee. sendAll is for one goroutine, and the rest for any.
type relay struct {
	store    store.Store
	log      *api.Client
	monitor  *monitor.Monitor
	crls     *crlwatch.Watcher
	families *families
	logger   *slog.Logger

	wanted  chan struct{}         // has a value if sendAll should run soon
	waiting atomic.Int64          // revocations that the log has yet to take, as of the last sendAll
	sent    map[entry.Digest]bool // the lists that the log has answered about in this run
}

func (r *relay) wake() {
	select {
	case r.wanted <- struct{}{}:
	default:
	}
}

func (r *relay) queue(ctx context.Context, name string, in *api.Revoke) error {
	encoded, err := json.Marshal(in)
	if err != nil {
		return err
	}
	return r.store.Put(ctx, prefixRelay+name, encoded)
}

// sendRequest returns nil if the log's entries show the revocation behind a veto, now or before.
func (r *relay) sendRequest(ctx context.Context, name string) error {
	encoded, err := get(ctx, r.store, prefixRelay+name)
	if err != nil || encoded == nil {
		return err
	}
	var in api.Revoke
	if err := json.Unmarshal(encoded, &in); err != nil {
		return err
	}
	request, err := proof.ParseRevocationRequest(in.Request)
	if err != nil {
		return err
	}

	out, err := r.log.Revoke(ctx, in.Chain, request)
	if err != nil {
		return fmt.Errorf("the revocation of %v: %w", request.ID, err)
	}
	if err := r.confirm(ctx, out.Head, request.ID); err != nil {
		return fmt.Errorf("the revocation of %v: %w", request.ID, unconfirmed{cause: err})
	}
	return r.store.Delete(ctx, prefixRelay+name)
}

// confirm replays the log up to the head of its answer, and checks that the certificate has ended.
func (r *relay) confirm(ctx context.Context, encodedHead []byte, id proof.CertID) error {
	head, err := proof.ParseSignedHead(encodedHead)
	if err != nil {
		return err
	}
	if err := r.monitor.Confirm(ctx, head); err != nil {
		return err
	}

	records, err := r.monitor.Records(ctx, id)
	if err != nil {
		return err
	}
	if status := records[0].Status; status != proof.Revoked && status != proof.Expired {
		return fmt.Errorf("its entries show the certificate as %v", status)
	}
	return nil
}

// sendList offers a list once. It is offered again only if the log gave no verdict on it.
func (r *relay) sendList(ctx context.Context, list crlwatch.Offer) error {
	err := r.push(ctx, list)
	issuer := list.Signer.Subject.String()
	switch {
	case isVerdict(err):
		r.logger.Warn("the log refuses a CRL, which this cosigner goes by all the same", "issuer", issuer, "cause", err)
		return nil
	case list.Displaced && (errors.Is(err, store.ErrNotFound) || errors.Is(err, store.ErrDamagedBlob)):
		// Nobody can push it again, so it would hold back the later lists for good.
		r.logger.Error("a superseded CRL is damaged, and will not be passed on", "issuer", issuer, "cause", err)
		return nil
	}
	return err
}

// push gives a long list more time. A log that has kept a list goes on applying it when its sender has gone.
func (r *relay) push(ctx context.Context, list crlwatch.Offer) error {
	size, err := store.CheckBlob(ctx, r.store, list.Hash)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, pushPatience+time.Duration(size/slowestPush)*time.Second)
	defer cancel()

	der, err := store.OpenBlob(ctx, r.store, list.Hash)
	if err != nil {
		return err
	}
	_, err = r.log.PushCRL(ctx, der, r.families.issuersOf(list.Signer).Raw())
	return err
}

// isVerdict tells the log's refusal of one revocation from its failure to take any.
func isVerdict(err error) bool {
	answer, ok := errors.AsType[*api.Error](err)
	return ok && answer.Refusal.Code != "" && answer.Status < http.StatusInternalServerError && answer.Status != http.StatusTooManyRequests
}

// isTooLarge reports a proxy's limit on size, which no wait is likely to lift.
func isTooLarge(err error) bool {
	answer, ok := errors.AsType[*api.Error](err)
	return ok && answer.Status == http.StatusRequestEntityTooLarge
}

// isSilence reports whether the log is unlikely to take the next revocation either. One that has only
// failed to show a revocation is still sent the others.
func isSilence(err error) bool {
	_, accepted := errors.AsType[unconfirmed](err)
	return !accepted && !isVerdict(err)
}

// sendAll returns the first failure.
func (r *relay) sendAll(ctx context.Context) error {
	keys, err := r.store.Keys(ctx, prefixRelay)
	if err != nil {
		return err
	}
	lists, err := r.crls.Offers(ctx)
	if err != nil {
		return err
	}

	// They are counted first, since a log that hangs makes the round a long one.
	unsent := len(keys)
	for _, list := range lists {
		if !r.sent[list.Hash] {
			unsent++
		}
	}
	r.waiting.Store(int64(unsent))

	requestsErr := r.sendRequests(ctx, keys)
	listsErr := r.sendLists(ctx, lists)
	return cmp.Or(requestsErr, listsErr)
}

// sendRequests stops at the log's first silence, so that one that hangs is waited for only once.
func (r *relay) sendRequests(ctx context.Context, keys []string) (failure error) {
	for _, key := range keys {
		err := r.sendRequest(ctx, strings.TrimPrefix(key, prefixRelay))
		if err == nil {
			r.waiting.Add(-1)
			continue
		}
		failure = cmp.Or(failure, err)
		if isSilence(err) {
			break
		}
	}
	return failure
}

// sendLists lets a list that fails hold back only its CA's later ones, after which the log would
// refuse it. One that is too large holds back none, and is still tried in each round.
func (r *relay) sendLists(ctx context.Context, lists []crlwatch.Offer) (failure error) {
	sent := make(map[entry.Digest]bool)
	heldBack := make(map[string]bool) // by the signer's key
	for _, list := range lists {
		signer := string(list.Signer.RawSubjectPublicKeyInfo)
		if !r.sent[list.Hash] {
			if heldBack[signer] {
				continue
			}
			if err := r.sendList(ctx, list); err != nil {
				heldBack[signer] = !isTooLarge(err)
				failure = cmp.Or(failure, err)
				continue
			}
			r.waiting.Add(-1)
		}
		sent[list.Hash] = true
		err := r.crls.Offered(ctx, list)
		failure = cmp.Or(failure, err)
	}
	r.sent = sent
	return failure
}
