package main

import (
	"context"
	"crypto/x509"
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
)

const tesseractVersion = "v0.1.1"

// comparePeer submits the same chains to an empty log of each kind: first as fast as each will take
// them, and then at rates that both can keep up with.
func comparePeer(ctx context.Context, r rig, _ []shape) []*table {
	peer := tesseract{program: r.tesseract, root: r.issuer.Root, scratch: r.scratch, launcher: r.launcher}
	if peer.program == "" {
		peer.program = install(ctx, r.scratch, "github.com/transparency-dev/tesseract/cmd/tesseract/posix@"+tesseractVersion, "posix")
	}
	l := load{warmUp: 2 * time.Second, window: r.window}
	l.requests = submissions(ctx, r.issuer, l.warmUp+l.window)
	theirName := "TesseraCT " + tesseractVersion + ", tuned"

	clients := []int{64, 256, 1024, 2048, 4096}
	ourRounds := make([][]outcome, len(clients))
	theirRounds := make([][]outcome, len(clients))
	for range r.rounds {
		for i := range clients {
			l.clients = clients[i]
			us := driveOurs(ctx, r.folders, l)
			them := peer.drive(ctx, l)
			progress(count(l.clients) + " clients: " + us.brief() + " against " + them.brief())
			ourRounds[i] = append(ourRounds[i], us)
			theirRounds[i] = append(theirRounds[i], them)
		}
	}

	var ours, theirs outcome // the best
	flatOut := newTable("Clients", "ctstaple", theirName)
	for i := range clients {
		us, them := median(ourRounds[i]), median(theirRounds[i])
		flatOut.add(count(clients[i]), us.String(), them.String())
		ours, theirs = faster(ours, us), faster(theirs, them)
	}

	paced := newTable("Offered load", "ctstaple", theirName)
	l.clients = 2048
	l.warmUp = time.Second
	for _, share := range []float64{0.25, 0.75} {
		l.rate = share * min(ours.rate, theirs.rate)
		paced.add(perSecond(l.rate), driveOurs(ctx, r.folders, l).String(), peer.drive(ctx, l).String())
	}

	best := newTable("At its best", "ctstaple", theirName, "Ratio")
	best.add("Durable, published submissions", perSecond(ours.rate), perSecond(theirs.rate), ratio(ours.rate, theirs.rate))
	best.add("Processor time for each", duration(ours.cpu), duration(theirs.cpu), ratio(ours.cpu.Seconds(), theirs.cpu.Seconds()))
	return []*table{best, flatOut, paced}
}

func faster(a, b outcome) outcome {
	if b.rate > a.rate {
		return b
	}
	return a
}

func driveOurs(ctx context.Context, folders logFolders, l load) outcome {
	f := folders.newLog()
	defer f.remove()
	p := folders.serve(f)
	defer p.stop()
	return drive(ctx, p, f.addr, l)
}

// A tesseract is the peer: TesseraCT's log for a POSIX file system.
type tesseract struct {
	program  string
	root     *x509.Certificate
	scratch  scratch
	launcher *launcher
}

// drive puts a load on an empty log.
func (t tesseract) drive(ctx context.Context, l load) outcome {
	dir := t.scratch.newDir("tesseract")
	defer os.RemoveAll(dir)
	key, roots := filepath.Join(dir, "key.pem"), filepath.Join(dir, "roots.pem")
	check(os.WriteFile(key, pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: must(x509.MarshalECPrivateKey(testca.NewKey()))}), 0o600))
	check(os.WriteFile(roots, certfile.EncodeChain([][]byte{t.root.Raw}), 0o600))
	metricsSink := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer metricsSink.Close()

	addr := freeAddr()
	p := t.launcher.launch([]string{"OTEL_EXPORTER_OTLP_ENDPOINT=" + metricsSink.URL}, t.program,
		"--http_endpoint", addr, "--origin", "127.0.0.1", "--storage_dir", filepath.Join(dir, "data"), "--private_key", key, "--roots_pem_file", roots,
		"--checkpoint_interval", "100ms", "--batch_max_age", "50ms", "--batch_max_size", "512",
		"--pushback_max_outstanding", "16384", "--pushback_max_antispam_lag", "1000000")
	defer p.stop()
	p.awaitLog(addr)
	l.atEnd = p.kill // nothing of it is needed, and it is slow to stop
	return drive(ctx, p, addr, l)
}
