package main

import (
	"context"
	"os"
)

// measureMonitor has a full monitor read a log from its first entry, and then start again.
func measureMonitor(ctx context.Context, r rig, logs []shape) []*table {
	t := newTable("Certificates", "First pass", "Entries", "Cores: monitor, log", "Anonymous memory", "File-backed memory", "Disk", "Resume", "The same, cold")
	for _, size := range logs {
		t.add(monitorRow(ctx, r, size)...)
	}
	return []*table{t}
}

func monitorRow(ctx context.Context, r rig, size shape) []string {
	f := folderAt(r.folders.withCache(ctx, size))
	warm(string(f.dir))
	log := r.folders.serve(f)
	defer log.stop()
	state := r.scratch.newDir("monitor")
	defer os.RemoveAll(state)
	catchUp := func() *process {
		return r.launcher.complete("monitor", "--log", f.dir.LogFile(), "--state", state, "--once")
	}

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

func measureVerify(ctx context.Context, r rig, logs []shape) []*table {
	t := newTable("Certificates", "`log verify`", "Entries", "Cores", "Anonymous memory", "File-backed memory")
	for _, size := range logs {
		f := r.folders.copyOfGrown(ctx, size)
		warm(string(f.dir))
		p := r.launcher.complete("log", "verify", "--dir", string(f.dir))
		f.remove()

		peak := p.peakMemory()
		t.add(size.String(), duration(p.elapsed), perSecond(float64(size.entries())/p.elapsed.Seconds()),
			cores(p.cpu(), p.elapsed), mebibytes(peak.anonymous), mebibytes(peak.file))
	}
	return []*table{t}
}
