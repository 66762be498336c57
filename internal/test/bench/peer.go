package main

import (
	"cmp"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
)

// mostPerSecond sizes the stock of submissions. A faster log only shortens its own window.
const mostPerSecond = 8000

// comparePeer submits the same chains to an empty log of each kind, at each concurrency.
func (b *bench) comparePeer() {
	const warmUp = 3 * time.Second
	b.goTool("install", "github.com/transparency-dev/tesseract/cmd/tesseract/posix@v0.1.1")
	metricsSink := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer metricsSink.Close()
	requests := eachOnce(b.submissions(int((warmUp + b.window).Seconds() * mostPerSecond)))

	var ours, theirs []load
	for _, clients := range []int{64, 256, 1024, 4096, 8192} {
		measure := func(p *process, addr string) load {
			defer p.stop()
			return b.drive(addr, clients, warmUp, requests)
		}
		f := b.newLog()
		addr := freeAddr()
		us, them := measure(b.serve(f), f.addr), measure(b.serveTesseract(addr, metricsSink.URL), addr)
		ours = append(ours, us)
		theirs = append(theirs, them)
		b.report.peer = append(b.report.peer, []string{count(clients), us.String(), them.String()})
	}
	byRate := func(a, b load) int { return cmp.Compare(a.rate, b.rate) }
	us, them := slices.MaxFunc(ours, byRate), slices.MaxFunc(theirs, byRate)
	at := func(value string, l load) string { return fmt.Sprintf("%s (%s clients)", value, count(l.clients)) }
	b.report.ratio("Durable, published submissions", at(perSecond(us.rate), us), "TesseraCT: "+at(perSecond(them.rate), them), us.rate/them.rate, atLeast(2))
	b.report.ratio("Their p99 latency", duration(us.p99), "TesseraCT: "+duration(them.p99), us.p99.Seconds()/them.p99.Seconds(), atMost(0.25))
}

func (l load) String() string {
	s := fmt.Sprintf("%s, p50 %s, p99 %s", perSecond(l.rate), duration(l.p50), duration(l.p99))
	if l.refused > 0 {
		s += ", " + count(l.refused) + " refused"
	}
	return s
}

func (b *bench) serveTesseract(addr, metricsURL string) *process {
	dir := must(os.MkdirTemp(b.dir, "tesseract"))
	key, roots := filepath.Join(dir, "key.pem"), filepath.Join(dir, "roots.pem")
	check(os.WriteFile(key, pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: must(x509.MarshalECPrivateKey(testca.NewKey()))}), 0o600))
	check(os.WriteFile(roots, certfile.EncodeChain([][]byte{b.issuer.Root.Raw}), 0o600))
	return b.start(addr, []string{"OTEL_EXPORTER_OTLP_ENDPOINT=" + metricsURL}, "posix",
		"--http_endpoint", addr, "--origin", "127.0.0.1", "--storage_dir", filepath.Join(dir, "data"), "--private_key", key, "--roots_pem_file", roots)
}
