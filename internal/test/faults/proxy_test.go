//go:build unix

package faults

import (
	"bufio"
	"bytes"
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
)

// largeUpload is enough bytes for a CRL to need one of the four places for large ones.
const largeUpload = 1<<20 + 64<<10

// upload sends the start of a CRL of that length, as a proxy would for client. The answer's status
// goes to answers, or 0 if there is none.
func upload(t *testing.T, addr, client string, length int, answers chan<- int) {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	check(t, err)
	t.Cleanup(func() { conn.Close() })
	check(t, conn.SetDeadline(time.Now().Add(time.Minute)))

	request := fmt.Appendf(nil, "POST %s HTTP/1.1\r\nHost: %s\r\nX-Forwarded-For: %s\r\nContent-Length: %d\r\n\r\n", api.PathCRL, addr, client, length)
	request = append(request, bytes.Repeat([]byte(" "), largeUpload)...)
	go func() { _, _ = conn.Write(request) }() // it may fail if the request is refused
	go func() {
		resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
		if err != nil {
			answers <- 0
			return
		}
		answers <- resp.StatusCode
		resp.Body.Close()
	}()
}

func TestClientsBehindATrustedProxyAreToldApart(t *testing.T) {
	s := newSite(t)
	log := testenv.FreeAddr(t)
	s.start("--listen", log, "--trusted-proxy", "127.0.0.1")

	cosigner := testenv.FreeAddr(t)
	dir := filepath.Join(t.TempDir(), "cosigner")
	s.command(0, "cosigner", "init", "--dir", dir, "--url", "http://"+cosigner, "--log", s.dir.LogFile())
	s.spawnCommand("cosigner", "serve", "--dir", dir, "--listen", cosigner, "--trusted-proxy", "127.0.0.1")
	eventually(t, "the cosigner", time.Minute, func() bool { return get(proxyTo(cosigner), "/readyz").Code == http.StatusOK })

	for name, addr := range map[string]string{"log": log, "cosigner": cosigner} {
		stalled := make(chan int, 5)
		for range cap(stalled) {
			upload(t, addr, "192.0.2.1", 8*largeUpload, stalled)
		}
		if status := <-stalled; status != http.StatusTooManyRequests {
			t.Fatalf("the %s answered one client's fifth upload with %d", name, status)
		}

		other := make(chan int, 1)
		upload(t, addr, "192.0.2.2", largeUpload, other)
		if status := <-other; status != http.StatusBadRequest {
			t.Errorf("the %s did not read another client's blank list: %d", name, status)
		}
	}
}
