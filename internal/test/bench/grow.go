package main

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"runtime/debug"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

// A grownLog is one log that is measured at each size on its way to the largest.
type grownLog struct {
	logFolder
	ids     []proof.CertID
	samples []sample
	half    *proof.Head // at half the present size
}

type sample struct {
	logclient.Cert
	index uint64
}

func (b *bench) grow() {
	g := &grownLog{logFolder: b.newLog()}
	b.growTo(g, b.small)

	b.growTo(g, b.medium)
	p := b.serve(g.logFolder)
	defer p.stop()
	staples, submissions := b.rates(g)
	p.stop()

	b.growTo(g, b.large)
	disk := diskBytes(g.dir.DataDir())
	p = b.serve(g.logFolder)
	defer p.stop()
	largeStaples, largeSubmissions := b.rates(g)
	large := " at " + count(b.large)
	medium := "At " + count(b.medium) + ": "
	b.report.ratio("Submissions"+large, perSecond(largeSubmissions.rate), medium+perSecond(submissions.rate), largeSubmissions.rate/submissions.rate, atLeast(0.7))
	b.report.ratio("Staples, one a request,"+large, perSecond(largeStaples.rate), medium+perSecond(staples.rate), largeStaples.rate/staples.rate, atLeast(0.7))
	peak := p.peakMiB()
	b.report.limit("Peak resident memory"+large, fmt.Sprintf("%.0f MiB", peak), "≤ 1,024 MiB", peak <= 1024)
	b.report.limit("Start to serving"+large, duration(p.startUp), "≤ 10 s", p.startUp <= 10*time.Second)
	b.report.targets = append(b.report.targets, []string{"Disk" + large, fmt.Sprintf("%d MiB", disk>>20), "", "", "", ""})
	b.compareTLS(g.identity)
}

// growTo fills the log in this process, through the sequencer and the store, and measures its proofs.
func (b *bench) growTo(g *grownLog, size int) {
	progress("growing the log to " + count(size))
	defer debug.FreeOSMemory()
	n := must(node.Open(b.ctx, node.Config{Dir: g.dir}))
	defer n.Close()
	g.samples = nil
	for _, goal := range []int{size / 2, size} {
		g.half = must(g.identity.VerifyHead(must(n.Log.Head())))
		var mu sync.Mutex
		parallel(512, goal-n.Log.Stats().Current, func(i int) {
			cert := b.issuer.issue()
			if _, err := n.Log.Submit(b.ctx, chain.Chain{cert.Leaf, b.issuer.Intermediate, b.issuer.Root}); err != nil {
				return // counted below
			}
			id := must(proof.NewCertID(cert.Leaf, b.issuer.Intermediate))
			mu.Lock()
			defer mu.Unlock()
			g.ids = append(g.ids, id)
			if i%max(1, size/1000) == 0 {
				g.samples = append(g.samples, sample{Cert: logclient.Cert{Leaf: cert.Leaf, ID: id}, index: n.Log.History(id)[0]})
			}
		})
	}
	if got := n.Log.Stats().Current; got != size {
		panic(fmt.Sprintf("the log has %d certificates, not %d: %v", got, size, n.Log.Ready()))
	}
	b.measureProofs(g, n.Log, size)
}

func (b *bench) rates(g *grownLog) (staples, submissions load) {
	staples = b.drive(g.addr, 64, time.Second, func(int) []byte {
		id := g.ids[rand.IntN(len(g.ids))]
		return post(api.PathProofs, must(json.Marshal(api.ProofsRequest{IDs: []proof.CertID{id}})))
	})
	return staples, b.drive(g.addr, 256, b.window/20, eachOnce(b.submissions(b.extra())))
}

func diskBytes(dir string) (total int64) {
	check(filepath.WalkDir(dir, func(_ string, d fs.DirEntry, err error) error {
		if err == nil {
			total += must(d.Info()).Size()
		}
		return err
	}))
	return total
}
