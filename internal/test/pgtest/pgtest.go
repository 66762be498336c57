//go:build unix

// Package pgtest runs a private PostgreSQL for a test, in the full suite only.
package pgtest

import (
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/ctstaple/ctstaple/internal/test/testenv"
)

// A Cluster is a server with its own folder and loopback port. It is gone when the test ends.
type Cluster struct {
	Addr     string
	Password string

	tb       testing.TB
	bin, dir string
	owner    *syscall.Credential // nil unless the test runs as root, which PostgreSQL refuses
}

// New starts a cluster. Outside the full suite it skips the test.
func New(tb testing.TB) *Cluster {
	tb.Helper()
	c := prepare(tb)
	c.Password = rand.Text()
	passwordFile := filepath.Join(c.dir, "password")
	c.check(os.WriteFile(passwordFile, []byte(c.Password), 0o644))
	c.Run("initdb", "-D", c.data(), "-U", "ctstaple", "--pwfile", passwordFile, "--auth=scram-sha-256", "--no-sync", "--data-checksums", "--no-locale", "-E", "UTF8")
	c.Start()
	return c
}

func prepare(tb testing.TB) *Cluster {
	tb.Helper()
	if !testenv.Full() {
		tb.Skip("needs PostgreSQL: set CTSTAPLE_FULL=1, or use .ci/run")
	}
	c := &Cluster{tb: tb, Addr: testenv.FreeAddr(tb)}
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(found) > 0 {
		c.bin = filepath.Dir(found[len(found)-1])
	} else {
		c.bin = filepath.Dir(testenv.Program(tb, "initdb"))
	}
	var err error
	c.dir, err = os.MkdirTemp("", "pgtest") // another user could not reach tb.TempDir
	c.check(err)
	tb.Cleanup(func() {
		_ = c.command("pg_ctl", "stop", "-D", c.data(), "-m", "immediate").Run() // it may be stopped already
		c.check(os.RemoveAll(c.dir))
	})
	if os.Geteuid() == 0 {
		u, err := user.Lookup("nobody")
		c.check(err)
		uid, _ := strconv.Atoi(u.Uid) // numbers on Unix
		gid, _ := strconv.Atoi(u.Gid)
		c.owner = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
		c.check(os.Chown(c.dir, uid, gid))
	}
	return c
}

func (c *Cluster) check(err error) {
	c.tb.Helper()
	if err != nil {
		c.tb.Fatalf("pgtest: %v", err)
	}
}

func (c *Cluster) data() string { return filepath.Join(c.dir, "data") }

func (c *Cluster) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(c.bin, program), args...)
	cmd.Dir = c.dir
	cmd.Env = []string{"PATH=" + os.Getenv("PATH")}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: c.owner}
	return cmd
}

// Run runs one of PostgreSQL's programs in the cluster's folder.
func (c *Cluster) Run(program string, args ...string) {
	c.tb.Helper()
	if out, err := c.command(program, args...).CombinedOutput(); err != nil {
		log, _ := os.ReadFile(filepath.Join(c.dir, "log"))
		c.tb.Fatalf("pgtest: %s: %v\n%s\n%s", program, err, out, log)
	}
}

// Start returns once the server takes connections.
func (c *Cluster) Start() {
	c.tb.Helper()
	host, port, _ := net.SplitHostPort(c.Addr)
	c.Run("pg_ctl", "start", "-D", c.data(), "-l", "log", "-o",
		fmt.Sprintf("-h %s -p %s -c unix_socket_directories= -c shared_buffers=16MB", host, port))
}

// Crash stops the server with no checkpoint, so that it must recover from its journal.
func (c *Cluster) Crash() {
	c.tb.Helper()
	c.Run("pg_ctl", "stop", "-D", c.data(), "-m", "immediate")
}

// Standby starts a second cluster that follows c.
func (c *Cluster) Standby() *Cluster {
	c.tb.Helper()
	standby := prepare(c.tb)
	standby.Password = c.Password
	standby.Run("pg_basebackup", "-D", standby.data(), "-d", c.url("postgres"), "--write-recovery-conf", "--checkpoint=fast", "--no-sync")
	standby.Start()
	return standby
}

func (c *Cluster) url(database string) string {
	return fmt.Sprintf("postgres://ctstaple:%s@%s/%s?sslmode=disable", c.Password, c.Addr, database)
}

// NewDatabase returns the URL of an empty database.
func (c *Cluster) NewDatabase() string {
	c.tb.Helper()
	name := "log_" + strings.ToLower(rand.Text()[:8])
	c.Exec(c.url("postgres"), "CREATE DATABASE "+name)
	return c.url(name)
}

// Exec runs sql in the database at url.
func (c *Cluster) Exec(url, sql string) {
	c.tb.Helper()
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, url)
	c.check(err)
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, sql)
	c.check(err)
}

// Promote makes a standby the primary.
func (c *Cluster) Promote() {
	c.tb.Helper()
	c.Run("pg_ctl", "promote", "-D", c.data())
}

// RequireStandby sets whether commits wait for a standby, and returns once that is in force.
func (c *Cluster) RequireStandby(required bool) {
	c.tb.Helper()
	names := ""
	if required {
		names = "*"
	}
	url := c.url("postgres")
	c.Exec(url, "ALTER SYSTEM SET synchronous_standby_names = '"+names+"'")
	c.Exec(url, "SELECT pg_reload_conf()")
	c.Await(url, "SELECT current_setting('synchronous_standby_names') = '"+names+"'")
	if required {
		c.Await(url, "SELECT count(*) > 0 FROM pg_stat_replication WHERE sync_state = 'sync'")
	}
}

// Await returns once a query yields true.
func (c *Cluster) Await(url, sql string) {
	c.tb.Helper()
	ctx := context.Background()
	var err error
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		var conn *pgx.Conn
		conn, err = pgx.Connect(ctx, url)
		if err != nil {
			continue
		}
		var done bool
		err = conn.QueryRow(ctx, sql, pgx.QueryExecModeSimpleProtocol).Scan(&done)
		conn.Close(ctx)
		if done {
			return
		}
	}
	c.tb.Fatalf("pgtest: waited a minute for %s: %v", sql, err)
}

// Bouncer starts PgBouncer in transaction mode, and returns the URL of a database through it.
func (c *Cluster) Bouncer(url string) string {
	c.tb.Helper()
	addr := testenv.FreeAddr(c.tb)
	_, ownPort, _ := net.SplitHostPort(addr)
	_, serverPort, _ := net.SplitHostPort(c.Addr)
	config := filepath.Join(c.dir, "pgbouncer-"+ownPort+".ini")
	c.check(os.WriteFile(config, fmt.Appendf(nil, `[databases]
* = host=127.0.0.1 port=%s user=ctstaple password=%s
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %s
unix_socket_dir =
auth_type = any
pool_mode = transaction
server_round_robin = 1
`, serverPort, c.Password, ownPort), 0o644))

	cmd := exec.Command(testenv.Program(c.tb, "pgbouncer"), config)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: c.owner}
	c.check(cmd.Start())
	c.tb.Cleanup(func() {
		_ = cmd.Process.Kill() // it may have exited
		_ = cmd.Wait()
	})
	url = strings.Replace(url, c.Addr, addr, 1)
	c.Await(url, "SELECT true")
	return url
}
