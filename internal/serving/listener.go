package serving

import (
	"net"
	"sync"

	"golang.org/x/net/netutil"
)

// LimitConnections shares out a listener's connections as a lane does its places. One that is over
// its client's share is closed at once. A trusted proxy's are never, since they carry everyone.
func LimitConnections(l net.Listener, limit int, proxies Proxies) net.Listener {
	q := NewQuota(int64(limit))
	return &sharedListener{Listener: netutil.LimitListener(l, limit+int(q.reserve())+1), quota: q, proxies: proxies}
}

type sharedListener struct {
	net.Listener
	quota   *Quota
	proxies Proxies
}

func (l *sharedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		addr := parseAddress(conn.RemoteAddr().String())
		if l.proxies.has(addr) {
			return conn, nil
		}
		if c := ClientAt(addr); l.quota.Take(c, 1) {
			return &countedConn{Conn: conn, release: sync.OnceFunc(func() { l.quota.giveBack(c, 1) })}, nil
		}
		conn.Close()
	}
}

type countedConn struct {
	net.Conn
	release func()
}

func (c *countedConn) Close() error {
	c.release()
	return c.Conn.Close()
}
