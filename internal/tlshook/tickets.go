package tlshook

import "crypto/tls"

// SetTicketHooks sets cfg's WrapSession and UnwrapSession, where they are nil, to what crypto/tls does
// without them, so that other hooks can be put around them. cfg is either listener, or a copy of a
// configuration that listener's GetConfigForClient chose.
func SetTicketHooks(cfg, listener *tls.Config) {
	if cfg == listener {
		setTicketHooks(cfg, listener)
	} else if cfg.WrapSession == nil || cfg.UnwrapSession == nil {
		setTicketHooks(cfg, chosenKeys{chosen: cfg.Clone(), listener: listener})
	}
}

func setTicketHooks(cfg *tls.Config, keys ticketKeys) {
	if cfg.WrapSession == nil {
		cfg.WrapSession = keys.EncryptTicket
	}
	if cfg.UnwrapSession == nil {
		cfg.UnwrapSession = keys.DecryptTicket
	}
}

// ticketKeys seal and open session tickets, as a *tls.Config does.
type ticketKeys interface {
	EncryptTicket(tls.ConnectionState, *tls.SessionState) ([]byte, error)
	DecryptTicket([]byte, tls.ConnectionState) (*tls.SessionState, error)
}

// chosenKeys are those that crypto/tls uses with a configuration from GetConfigForClient: its own
// if it has any, and otherwise the listener's. Servers rely on that to keep tenants apart.
type chosenKeys struct {
	chosen   *tls.Config // only ever cloned, since using it would give it keys
	listener *tls.Config
}

// sealOwn seals a ticket with the chosen configuration's own keys, and returns nil if it has none.
// crypto/tls does not say whether it has. But each clone of a configuration without keys makes up
// different ones, so a ticket that one clone seals does not open under another.
func (k chosenKeys) sealOwn(cs tls.ConnectionState, session *tls.SessionState) ([]byte, error) {
	ticket, err := k.chosen.Clone().EncryptTicket(cs, session)
	if err != nil {
		return nil, err
	}
	if opened, err := k.chosen.Clone().DecryptTicket(ticket, cs); opened == nil {
		return nil, err
	}
	return ticket, nil
}

func (k chosenKeys) EncryptTicket(cs tls.ConnectionState, session *tls.SessionState) ([]byte, error) {
	if ticket, err := k.sealOwn(cs, session); ticket != nil || err != nil {
		return ticket, err
	}
	return k.listener.EncryptTicket(cs, session)
}

func (k chosenKeys) DecryptTicket(ticket []byte, cs tls.ConnectionState) (*tls.SessionState, error) {
	if session, err := k.chosen.Clone().DecryptTicket(ticket, cs); session != nil || err != nil {
		return session, err
	}
	session, err := k.listener.DecryptTicket(ticket, cs)
	if session == nil {
		return nil, err
	}
	// A configuration with keys of its own must not honour the listener's tickets.
	if own, err := k.sealOwn(cs, session); own != nil || err != nil {
		return nil, err
	}
	return session, nil
}
