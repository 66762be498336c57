package main

import (
	"os"
)

// measureMonitor has a full monitor read a log from its first entry, and then start again.
func (b *bench) measureMonitor(logs []shape) []*table {
	t := newTable("Certificates", "First pass", "Entries", "Cores: monitor, log", "Anonymous memory", "File-backed memory", "Disk", "Resume", "The same, cold")
	for _, size := range logs {
		t.add(b.monitorRow(size)...)
	}
	return []*table{t}
}

func (b *bench) monitorRow(size shape) []string {
	f := folderAt(b.withCache(size))
	warm(string(f.dir))
	log := b.serve(f)
	defer log.stop()
	state := must(os.MkdirTemp(b.dir, "monitor"))
	defer os.RemoveAll(state)
	catchUp := func() *process { return b.complete("monitor", "--log", f.dir.LogFile(), "--state", state, "--once") }

	before := log.cpu()
	first := catchUp()
	logCores := cores(log.cpu()-before, first.elapsed)
	resumed := catchUp()
	chill(state)
	cold := catchUp()

	peak := first.peakMemory()
	return []string{
		size.String(), duration(first.elapsed), perSecond(float64(size.entries()) / first.elapsed.Seconds()),
		cores(first.cpu(), first.elapsed) + ", " + logCores, mebibytes(peak.anonymous), mebibytes(peak.file),
		mebibytes(diskBytes(state)), duration(resumed.elapsed), duration(cold.elapsed),
	}
}

func (b *bench) measureVerify(logs []shape) []*table {
	t := newTable("Certificates", "`log verify`", "Entries", "Cores", "Anonymous memory", "File-backed memory")
	for _, size := range logs {
		f := b.copyOf(b.shelf.get(b.ctx, size))
		warm(string(f.dir))
		p := b.complete("log", "verify", "--dir", string(f.dir))
		f.remove()

		peak := p.peakMemory()
		t.add(size.String(), duration(p.elapsed), perSecond(float64(size.entries())/p.elapsed.Seconds()),
			cores(p.cpu(), p.elapsed), mebibytes(peak.anonymous), mebibytes(peak.file))
	}
	return []*table{t}
}
