package caddyplugin

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"runtime"
	"slices"
	"sync"
	"weak"

	"github.com/ctstaple/ctstaple/verifier"
)

// admitted leads from a handshake to its connection. A client verifier sees only certificates, but
// crypto/tls parses those anew for each connection. During a reload, one configuration's QUIC
// handshake may be served by the other.
var admitted admissions //nolint:gochecknoglobals // it must span configurations

// admissions says which verifiers want a connection watched, from its handshake until it is.
type admissions struct {
	byLeaf sync.Map // weak.Pointer[x509.Certificate] → []admission
}

// An admission is one verifier's wish to watch a connection.
type admission struct {
	specKey  string
	verifier *onDemand[*verifier.Verifier]
}

// add is called during a handshake. A note that nobody takes is dropped when leaf is garbage collected.
func (a *admissions) add(leaf *x509.Certificate, by admission) {
	key := weak.Make(leaf)
	a.byLeaf.Store(key, append(a.take(leaf), by))
	runtime.AddCleanup(leaf, func(key weak.Pointer[x509.Certificate]) { a.byLeaf.Delete(key) }, key)
}

// withdraw undoes add for one verifier, during the same handshake.
func (a *admissions) withdraw(leaf *x509.Certificate, specKey string) {
	others := slices.DeleteFunc(a.take(leaf), func(by admission) bool { return by.specKey == specKey })
	if len(others) > 0 {
		a.byLeaf.Store(weak.Make(leaf), others)
	}
}

func (a *admissions) take(leaf *x509.Certificate) []admission {
	stored, _ := a.byLeaf.LoadAndDelete(weak.Make(leaf))
	by, _ := stored.([]admission)
	return by
}

// watch gives a connection whose handshake has ended to the verifiers that admitted it. Each of them
// keeps running, even past a reload, until lifetime ends.
func (a *admissions) watch(lifetime context.Context, state tls.ConnectionState, end func(error)) {
	if len(state.PeerCertificates) == 0 {
		return
	}
	by := a.take(state.PeerCertificates[0])
	if !state.HandshakeComplete {
		return
	}

	// This is what the handshake was judged on. The whole state may also refer to the connection.
	judged := tls.ConnectionState{HandshakeComplete: true, PeerCertificates: state.PeerCertificates, VerifiedChains: state.VerifiedChains}
	for _, each := range by {
		v, done, err := each.verifier.use()
		if err != nil {
			end(err)
			return
		}
		stop := v.Watch(judged, end)
		context.AfterFunc(lifetime, func() {
			stop()
			done()
		})
	}
}
