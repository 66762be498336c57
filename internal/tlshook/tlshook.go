// Package tlshook lets the stapler and the verifier share a server's GetConfigForClient callback.
//
// That callback is the only one that crypto/tls shows the connection to, so a hook that must tell
// connections apart returns a copy of the configuration for each. The copy replaces the listener's
// configuration whole. Were it made from the configuration that the hook was first put on, it would
// lack all that came later: the ClientAuth of another helper, or the certificate files and protocols
// that net/http adds to a clone of its own. This package makes it from the configuration in force.
package tlshook

import (
	"crypto/tls"
	"net"
	"reflect"
	"slices"
)

// An Edit is asked about each connection. It returns the change to make to that connection's own
// copy of the configuration, or nil for none. The copy has WrapSession and UnwrapSession set.
type Edit func(*tls.ClientHelloInfo) func(*tls.Config)

// Clone returns a copy of base, which may be nil. The edits of base apply to the copy as it is at
// the time of each handshake.
func Clone(base *tls.Config) *tls.Config {
	if base == nil {
		return new(tls.Config)
	}
	cfg := base.Clone()
	if installed(cfg) != nil {
		extend(cfg)
	}
	return cfg
}

// AddEdit has edit applied to each connection that is served with cfg, with a clone of it, or with a
// configuration that its GetConfigForClient chooses.
func AddEdit(cfg *tls.Config, edit Edit) {
	h := extend(cfg)
	h.edits = append(slices.Clip(h.edits), edit)
}

// AdaptChosen replaces each configuration that the program's own GetConfigForClient returns by what
// adapt makes of it. That comes before the edits. adapt must not change its argument.
func AdaptChosen(cfg *tls.Config, adapt func(chosen *tls.Config) *tls.Config) {
	if cfg.GetConfigForClient == nil {
		return
	}
	h := extend(cfg)
	choose := h.choose
	if choose == nil {
		return
	}
	h.choose = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		chosen, err := choose(hello)
		if chosen == nil || err != nil {
			return nil, err
		}
		return adapt(chosen), nil
	}
}

// A hook is the GetConfigForClient of one configuration. It does not change once that is in use.
type hook struct {
	owner  *tls.Config
	choose func(*tls.ClientHelloInfo) (*tls.Config, error) // the program's callback, or nil
	edits  []Edit
}

// extend gives cfg a hook of its own, which does all that its GetConfigForClient did.
func extend(cfg *tls.Config) *hook {
	h := &hook{owner: cfg, choose: cfg.GetConfigForClient}
	if earlier := installed(cfg); earlier != nil {
		h.choose = earlier.choose
		h.edits = earlier.edits
	}
	cfg.GetConfigForClient = h.configForClient
	return h
}

func (h *hook) configForClient(hello *tls.ClientHelloInfo) (*tls.Config, error) {
	if p, ok := hello.Conn.(*probe); ok {
		p.hook = h
		return nil, nil
	}

	var chosen *tls.Config
	if h.choose != nil {
		var err error
		chosen, err = h.choose(hello)
		if err != nil {
			return nil, err
		}
	}

	var own *tls.Config
	for _, edit := range h.edits {
		change := edit(hello)
		if change == nil {
			continue
		}
		if own == nil {
			own = h.copyFor(hello, chosen)
		}
		change(own)
	}
	if own == nil {
		return chosen, nil
	}
	return own, nil
}

// copyFor returns a copy of the configuration that the connection would be served with.
func (h *hook) copyFor(hello *tls.ClientHelloInfo, chosen *tls.Config) *tls.Config {
	// The configuration in force is trusted only if it is the owner or a clone of it. A program may
	// also call this hook from the callback of an unrelated one, which has none of the owner's rules.
	listener := h.owner
	inForce := configInForce(hello)
	if inForce != nil && installed(inForce) == h {
		listener = inForce
	}

	if chosen != nil {
		own := chosen.Clone()
		SetTicketHooks(own, listener)
		return own
	}

	own := listener.Clone()
	setTicketHooks(own, listener)
	if inForce != nil && len(own.NextProtos) == 0 {
		own.NextProtos = inForce.NextProtos // the protocols that the server speaks
	}
	return own
}

// A probe stands in for a connection, to ask a callback which hook it belongs to.
type probe struct {
	net.Conn
	hook *hook
}

// installed returns the hook that is cfg's GetConfigForClient, or nil. Go cannot compare functions,
// but it can tell whether one is this package's method, and only that is ever shown a probe.
func installed(cfg *tls.Config) *hook {
	callback := cfg.GetConfigForClient
	if reflect.ValueOf(callback).Pointer() != reflect.ValueOf(new(hook).configForClient).Pointer() {
		return nil
	}
	var p probe
	_, _ = callback(&tls.ClientHelloInfo{Conn: &p})
	return p.hook
}

// configInForce returns the configuration that the handshake started with, or nil. crypto/tls keeps
// it in the hello, but has no method that returns it, and there is no other way to the certificates
// that http.Server.ServeTLS loads into a clone of its own. It is only read and cloned. Should a release
// of Go move it, connections get a copy of the hook's owner, and this package's tests say so.
func configInForce(hello *tls.ClientHelloInfo) *tls.Config {
	field := reflect.ValueOf(hello).Elem().FieldByName("config")
	if !field.IsValid() || field.Type() != reflect.TypeFor[*tls.Config]() {
		return nil
	}
	return (*tls.Config)(field.UnsafePointer())
}
