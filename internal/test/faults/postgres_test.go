//go:build unix

package faults

import (
	"io"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/test/pgtest"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	resumeWithin = 10 * time.Second

	// fresh is a number of writes that shows that writing has resumed: it is more than the load can
	// have had under way when the fault struck.
	fresh = 9
)

func (s *site) startReplica(url string) *process {
	s.t.Helper()
	return s.start("--store", url, "--last-head", filepath.Join(s.t.TempDir(), "last-head"))
}

func TestPostgres(t *testing.T) {
	cluster := pgtest.New(t)
	for name, test := range map[string]func(s *site, cluster *pgtest.Cluster, url string){
		"alternating client": alternate, "kill": killReplica, "pause": pauseReplica, "database crash": crashDatabase,
		"cut off": cutOff, "move": moveToPostgres, "dump and restore": dumpAndRestore, "feed": followReplicas,
		"PgBouncer": behindBouncer, "backup": backUpDatabase,
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			test(s, cluster, cluster.NewDatabase())
		})
	}
}

// settle checks the replicas one by one, and then together.
func (s *site) settle(cluster *pgtest.Cluster, url string, replicas ...*process) {
	s.t.Helper()
	var all []http.Handler
	for _, p := range replicas {
		eventually(s.t, "a replica to be ready", resumeWithin, p.ready)
		s.route(p)
		s.write()
		all = append(all, p)
		if strings.Contains(p.logs.String(), cluster.Password) {
			s.t.Error("the password is in the logs")
		}
	}
	s.route(all...)
	s.audit()
	s.verify(0, "--store", url)
}

func alternate(s *site, cluster *pgtest.Cluster, url string) {
	a, b, c := s.startReplica(url), s.startReplica(url), s.startReplica(url)
	s.route(a, b, c)
	stop := s.load()
	for range 30 {
		cert := s.issue()
		wantStatus := func(want proof.Status) {
			proofs, err := s.client.Prove(s.t.Context(), []logclient.Cert{cert.Cert})
			if err != nil || proofs[0].Status != want {
				s.t.Fatalf("a client did not read its own write, %v: %+v, %v", want, proofs, err)
			}
		}
		check(s.t, s.submit(s.t.Context(), cert))
		wantStatus(proof.Current)
		check(s.t, s.revoke(s.t.Context(), cert, proof.Withdrawn))
		wantStatus(proof.Revoked)
	}
	stop()
	s.settle(cluster, url, a, b, c)
}

// pauseInTurn stops p, which alone takes requests, at a moment when it holds the lock.
func (s *site) pauseInTurn(p *process, url string) {
	s.t.Helper()
	conn, err := pgx.Connect(s.t.Context(), url)
	check(s.t, err)
	defer conn.Close(s.t.Context())
	s.route(p)
	s.awaitWrites(fresh, time.Minute)
	eventually(s.t, "the replica to hold the lock", time.Minute, func() (holds bool) {
		p.signal(syscall.SIGSTOP)
		time.Sleep(20 * time.Millisecond)
		check(s.t, conn.QueryRow(s.t.Context(), `SELECT count(*) > 0 FROM pg_locks JOIN pg_stat_activity USING (pid)
			WHERE locktype = 'advisory' AND granted AND application_name = 'victim' AND state = 'idle in transaction'`).Scan(&holds))
		if !holds {
			p.signal(syscall.SIGCONT)
		}
		return holds
	})
}

func killReplica(s *site, cluster *pgtest.Cluster, url string) {
	survivor := s.startReplica(url)
	stop := s.load()
	for range 3 {
		victim := s.startReplica(url + "&application_name=victim")
		s.pauseInTurn(victim, url)
		s.route(survivor)
		victim.kill()
		s.t.Logf("writes resumed after %v", s.awaitWrites(fresh, resumeWithin))
	}
	stop()
	s.settle(cluster, url, survivor, s.startReplica(url))
}

func pauseReplica(s *site, cluster *pgtest.Cluster, url string) {
	survivor, victim := s.startReplica(url), s.startReplica(url+"&application_name=victim")
	stop := s.load()
	s.pauseInTurn(victim, url)
	s.route(survivor)
	stopMore := s.load() // the first is stuck on the victim
	s.t.Logf("writes resumed after %v", s.awaitWrites(fresh, resumeWithin))
	s.awaitWrites(30, time.Minute)
	victim.signal(syscall.SIGCONT) // with a signed head in hand that follows an old one
	s.route(survivor, victim)
	s.awaitWrites(30, time.Minute)
	stop()
	stopMore()
	s.settle(cluster, url, survivor, victim)
}

func crashDatabase(s *site, cluster *pgtest.Cluster, url string) {
	a, b := s.startReplica(url+"&synchronous_commit=off"), s.startReplica(url)
	s.route(a, b)
	stop := s.load()
	for range 2 {
		s.awaitWrites(30, time.Minute)
		cluster.Crash()
		eventually(s.t, "the replicas to notice", time.Minute, func() bool { return !a.ready() && !b.ready() })
		cluster.Start()
		s.t.Logf("writes resumed after %v", s.awaitWrites(fresh, resumeWithin))
	}
	stop()
	s.settle(cluster, url, a, b)
}

// A link relays TCP. Once it is cut, nothing more gets through on any connection made before it
// is mended, and neither end is told.
type link struct {
	addr  string
	cut   atomic.Bool
	epoch atomic.Int64
}

type linkWriter struct {
	io.Writer
	link  *link
	epoch int64
}

func (w linkWriter) Write(p []byte) (int, error) {
	if w.link.cut.Load() || w.link.epoch.Load() != w.epoch {
		return len(p), nil
	}
	return w.Writer.Write(p)
}

func (l *link) mend() {
	l.epoch.Add(1)
	l.cut.Store(false)
}

func newLink(t *testing.T, target string) *link {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	l := &link{addr: listener.Addr().String()}
	var wg sync.WaitGroup
	t.Cleanup(wg.Wait)
	t.Cleanup(func() { listener.Close() })
	wg.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			defer near.Close()
			far, err := net.Dial("tcp", target)
			if err != nil {
				continue
			}
			defer far.Close()
			for from, to := range map[net.Conn]net.Conn{near: far, far: near} {
				w := linkWriter{Writer: to, link: l, epoch: l.epoch.Load()}
				wg.Go(func() { _, _ = io.Copy(w, from) })
			}
		}
	})
	return l
}

func cutOff(s *site, cluster *pgtest.Cluster, url string) {
	t := s.t
	link := newLink(s.t, cluster.Addr)
	connected, isolated := s.startReplica(url), s.startReplica(strings.Replace(url, cluster.Addr, link.addr, 1))
	stop := s.load()
	s.awaitWrites(30, time.Minute)
	link.cut.Store(true)
	s.route(connected)
	t.Logf("not ready after %v", eventually(t, "the replica to notice", time.Minute, func() bool { return !isolated.ready() }))
	last := get(isolated, api.PathHead)
	s.awaitWrites(30, time.Minute)
	stop()

	s.route(isolated)
	wantError(t, s.submit(t.Context(), s.issue()), "cannot answer") // which outlasts a heartbeat
	if now := get(isolated, api.PathHead); now.Code != http.StatusOK || now.Body.String() != last.Body.String() || isolated.ready() {
		t.Errorf("a replica that is cut off served %s and then %s", last.Body, now.Body)
	}

	link.mend()
	stop = s.load()
	t.Logf("writes resumed after %v", s.awaitWrites(fresh, resumeWithin))
	stop()
	s.settle(cluster, url, connected, isolated)
}

func moveToPostgres(s *site, cluster *pgtest.Cluster, url string) {
	move := []string{"log", "move", "--dir", string(s.dir), "--to", url}
	p := s.start()
	stop := s.load()
	s.awaitWrites(300, time.Minute) // more than a page
	stop()
	s.audit()
	s.command(2, move...) // it is running
	p.stop()
	s.wantNoStart("restore from backup", "--store", url) // the move was forgotten

	s.command(0, move...)
	s.wantNoStart("has moved")
	s.settle(cluster, url, s.start("--store", url), s.startReplica(url))
	s.command(2, move...)
	newSite(s.t).wantNoStart("another log", "--store", url)
}

func dumpAndRestore(s *site, cluster *pgtest.Cluster, url string) {
	p := s.start("--store", url)
	stop := s.load()
	s.awaitWrites(30, time.Minute)
	cluster.Run("pg_dump", "--format=custom", "--file=log.dump", url)
	s.awaitWrites(30, time.Minute)
	stop()
	s.audit()
	p.stop()

	restored := cluster.NewDatabase()
	cluster.Run("pg_restore", "--single-transaction", "--dbname", restored, "log.dump")
	// A dump taken under load is one history, though not all of it.
	s.verify(1, "--store", restored)
	record := s.dir.AnchorFile()
	check(s.t, syscall.Rename(record, record+".kept"))
	s.verify(0, "--store", restored)
	check(s.t, syscall.Rename(record+".kept", record))

	s.wantNoStart("restore from backup", "--store", restored)
	s.wantNoStart("restore from backup", "--store", restored, "--last-head", record+".of-a-new-replica")
	s.recoverFrom(0, url, "--store", restored)
	s.settle(cluster, restored, s.start("--store", restored))
}
