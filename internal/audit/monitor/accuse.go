package monitor

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/ctstaple/ctstaple/internal/audit/alert"
	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
)

// maxMessage bounds an alert's message, which may quote a certificate and goes into a command's
// environment.
const maxMessage = 4096

// raise stages an alert, once for each key.
func (m *Monitor) raise(key string, a alert.Alert) {
	a.Time, a.Log, a.Message = m.cfg.Now().UTC(), m.cfg.Log.URL(), certtext.Printable(a.Message[:min(len(a.Message), maxMessage)])
	m.enqueue(key, a)
}

// suspect reports a breach that the monitor has seen and cannot prove.
func (m *Monitor) suspect(key, what string) {
	m.raise(key, alert.Alert{Kind: alert.Unproven, Message: what + "; there is no evidence file, because the log's signatures cannot show this"})
}

// accuse returns what f shows, or "" if nothing. The first time for its kind and subject, it
// saves the file and raises an alert.
func (m *Monitor) accuse(subject string, f evidence.File) string {
	finding, _ := f.Verify(m.cfg.Log)
	key := strings.TrimSuffix(string(f.Kind)+"-"+subject, "-")
	if finding == "" || m.raised[key] {
		return finding
	}
	path, err := m.save(key, f)
	if m.fail(err) == nil {
		m.raise(key, alert.Alert{Kind: alert.Misbehaviour, Message: finding, Evidence: path})
	}
	return finding
}

func (m *Monitor) save(name string, f evidence.File) (string, error) {
	dir, err := filepath.Abs(filepath.Join(m.cfg.Dir, "evidence"))
	if err != nil {
		return "", err
	}
	data, err := f.Marshal()
	if err != nil {
		return "", err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	path := filepath.Join(dir, fmt.Sprintf("%v-%s.json", m.cfg.Log.ID().Hint(), name))
	return path, fileio.Replace(path, data, 0o644)
}

// report raises the alert for a fault in an entry that is held, with evidence if there can be any.
func (m *Monitor) report(ctx context.Context, fault *replay.Fault) {
	subject, what := strconv.FormatUint(fault.Index, 10), fault.Error()
	cases, err := m.casesFor(ctx, fault)
	for _, f := range cases {
		if f.Head = m.Head; m.accuse(subject, f) != "" {
			return
		}
	}
	if err != nil {
		what += fmt.Sprintf(" (%v)", err)
	}
	m.suspect(fmt.Sprintf("entry/%s/%d", subject, fault.Rule), what)
}

// casesFor returns the files that might prove a fault, and why there are no more.
func (m *Monitor) casesFor(ctx context.Context, fault *replay.Fault) (cases []evidence.File, _ error) {
	leaves, err := m.prove(ctx, fault.Index)
	if err != nil {
		return nil, err
	}
	e, _ := replay.Parse(fault.Index, leaves[0].Leaf)
	if e.Leaf == nil {
		return []evidence.File{{Kind: evidence.BadEntry, Leaves: leaves}}, nil
	}
	if fault.Rule == replay.RuleAuthority {
		blobs, err := m.authorityBlobs(ctx, e)
		return []evidence.File{{Kind: evidence.NoAuthority, Leaves: leaves, Blobs: blobs}}, err
	}

	// add takes the case of the entry together with an earlier one.
	add := func(kind evidence.Kind, earlier uint64, updates [][]byte) {
		if err == nil && earlier < fault.Index {
			var pair []evidence.Leaf
			pair, err = m.prove(ctx, earlier, fault.Index)
			cases = append(cases, evidence.File{Kind: kind, Leaves: pair, Updates: updates})
		}
	}
	if fault.Rule == replay.RuleBlockedKey {
		if other, err := m.heldEntry(ctx, fault.Other); err == nil {
			add(evidence.BlockedKey, fault.Other, [][]byte{m.replayer.Search().ProveUpdate(other.Keys()[0])})
		}
	}
	if fault.Rule != replay.RuleChain { // so the replay has stopped just before the entry
		if updates := m.replayer.ProveUpdates(e); fault.Index == 0 {
			cases = append(cases, evidence.File{Kind: evidence.BadEntry, Leaves: leaves, Updates: updates})
		} else {
			add(evidence.BadEntry, fault.Index-1, updates)
		}
	}
	if first, ok := m.replayer.First(e.ID); ok {
		add(evidence.SwappedCertificate, first, nil)
	}
	return cases, err
}

func (m *Monitor) heldEntry(ctx context.Context, index uint64) (replay.Entry, error) {
	leaf, err := m.heldLeaf(ctx, index)
	if err != nil {
		return replay.Entry{}, err
	}
	return replay.Parse(index, leaf)
}

// authorityBlobs fetches the authority of e, and the CRL that it names, if any.
func (m *Monitor) authorityBlobs(ctx context.Context, e replay.Entry) ([][]byte, error) {
	encoded, err := replay.Blobs(m.blob).Read(ctx, e.Authority, replay.MaxAuthority)
	if err != nil {
		return nil, err
	}
	authority, _ := entry.ParseAuthority(encoded)
	if authority.CRL == nil {
		return [][]byte{encoded}, nil
	}
	list, err := replay.Blobs(m.blob).Read(ctx, authority.CRL.Digest, crl.MaxSize)
	return [][]byte{encoded, list}, err
}
