//go:build unix

package connections

import (
	"crypto/tls"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/ctstaple/ctstaple/internal/test/pgtest"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

// postgresURL has a client certificate, which must not get lost on the way to the handshake.
func (w world) postgresURL(cluster *pgtest.Cluster, mode string) string {
	chain, key := tlstest.WriteKeyPair(w.t, w.Issue("client.example"))
	return fmt.Sprintf("postgres://ctstaple:%s@%s/postgres?sslmode=%s&sslrootcert=%s&sslcert=%s&sslkey=%s",
		cluster.Password, cluster.Addr, mode, tlstest.WritePEM(w.t, "CERTIFICATE", w.Root().Raw), chain, key)
}

func TestPostgres(t *testing.T) {
	cluster := pgtest.New(t)
	for _, c := range []struct {
		mode, name string
		fetch      bool
	}{{"verify-full", loopback, false}, {"verify-ca", "db.example", false}, {"verify-full", loopback, true}, {"verify-ca", "db.example", true}} {
		t.Run(fmt.Sprintf("%s, fetch %v", c.mode, c.fetch), func(t *testing.T) {
			log := logtest.New(t, logtest.Config{})
			cfg := verifier.Config{Fetch: c.fetch, Submit: c.fetch}
			if c.mode == "verify-ca" {
				cfg.Chains = chainsTo(log.Roots())
			}
			w := newWorld(t, log, cfg)
			cert := w.Issue(c.name)
			if !c.fetch {
				cert = w.Staple(cert, x509ext.X509)
			}
			cluster.ServeTLS(cert, w.Root())
			testPool(w, w.postgresURL(cluster, c.mode), cert)
		})
	}

	t.Run("prefer", func(t *testing.T) {
		log := logtest.New(t, logtest.Config{})
		w := newWorld(t, log, verifier.Config{Chains: chainsTo(log.Roots())})
		cluster.ServeTLS(w.Issue(loopback), w.Root())
		config := must(pgx.ParseConfig(w.postgresURL(cluster, "prefer")))
		if err := enforceOnPostgres(w.v, &config.Copy().Config); err == nil || !strings.Contains(err.Error(), "plaintext") {
			t.Errorf("the recipe took it: %v", err)
		}

		// This is what the page warns of.
		config.TLSConfig.VerifyConnection = w.v.VerifyConnection
		conn := must(pgx.ConnectConfig(w.ctx, config))
		defer conn.Close(w.ctx)
		if _, encrypted := conn.PgConn().Conn().(*tls.Conn); encrypted {
			t.Error("pgx no longer answers a refusal by going plaintext")
		}
	})
}

func testPool(w world, url string, cert tls.Certificate) {
	config := must(pgxpool.ParseConfig(url))
	if err := enforceOnPostgres(w.v, &config.ConnConfig.Config); err != nil {
		w.t.Fatal(err)
	}
	pool := must(pgxpool.NewWithConfig(w.ctx, config))
	defer pool.Close()
	conn := must(pool.Acquire(w.ctx))
	defer conn.Release()
	must(pool.Acquire(w.ctx)).Release() // a second connection, which stays idle

	var identified bool
	err := conn.QueryRow(w.ctx, "SELECT client_serial IS NOT NULL FROM pg_stat_ssl WHERE pid = pg_backend_pid()").Scan(&identified)
	if err != nil || !identified {
		w.t.Errorf("the server saw no client certificate: %v", err)
	}

	_ = w.outliveThenRevoke(session{
		echo: func() error { return conn.Ping(w.ctx) },
		wait: func() error { return conn.Conn().PgConn().WaitForNotification(w.ctx) },
	}, cert)
	tlstest.Eventually(w.t, "the idle connection to end, and a new one to be refused", func() bool {
		return errors.Is(pool.Ping(w.ctx), verifier.ErrRevoked)
	})
}
