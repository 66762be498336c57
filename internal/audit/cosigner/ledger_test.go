package cosigner_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ctstaple/ctstaple/internal/audit/cosigner"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

func (m *member) wantNoStart(text string) {
	m.t.Helper()
	if err := m.start(); err == nil || !strings.Contains(err.Error(), text) {
		m.t.Fatalf("got %v, want an error that says %q", err, text)
	}
}

// backUp copies a folder of a stopped member, and returns a function that restores it.
func (m *member) backUp(dir string) (restore func()) {
	m.stop()
	backup := copyFolder(m.t, dir)
	check(m.t, m.start())
	return func() {
		m.stop()
		check(m.t, os.RemoveAll(dir))
		check(m.t, os.CopyFS(dir, os.DirFS(backup)))
	}
}

func TestARestoredFolderForgetsNothing(t *testing.T) {
	s := newScene(t)
	m, vetoed, listed, good := s.member(), s.logged("vetoed.test"), s.logged("listed.test"), s.logged("good.test")
	m.signs(s.head(), good)
	restore := m.backUp(string(m.cfg.Dir))
	twin := s.twin()

	s.deafen()
	must(m.revoke(vetoed, proof.Withdrawn))
	check(t, m.push(s.ca.CRL(listed)))
	later := s.logged("later.test")
	m.signs(s.head(), later)

	restore()
	check(t, m.start())
	m.refuses(s.head(), vetoed, refusal.Revoked, "")
	m.refuses(s.head(), listed, refusal.Revoked, "")
	m.signs(s.head(), good, later)

	// To the restored folder alone, the second history would be the only one.
	restore()
	for range 3 {
		must(twin.Log.Submit(t.Context(), s.ca.Issue("other.test").Chain))
	}
	s.show(twin)
	check(t, m.start())
	m.refuses(s.headOf(twin), good, refusal.Misbehaved, "two histories")
}

func TestASecondCopyDoesNotStart(t *testing.T) {
	s := newScene(t)
	m := s.member()
	m.stop()
	second := *m
	second.cfg.Dir = cosigner.Dir(copyFolder(t, string(m.cfg.Dir)))
	check(t, m.start())
	second.wantNoStart("may be a second copy")
	second.cfg.Ledger = m.ledger()
	second.wantNoStart("in use by another cosigner")

	other := s.member()
	other.stop()
	second.cfg.Ledger = other.ledger()
	second.wantNoStart("not this cosigner's")
}

func TestAnOldOrLostLedgerNeedsTheOperator(t *testing.T) {
	s := newScene(t)
	m, c, good := s.member(), s.logged("example.test"), s.logged("good.test")
	restore := m.backUp(m.ledger())
	must(m.revoke(c, proof.Withdrawn))
	restore()
	m.wantNoStart("an old copy, which lacks 1 of the revocations")

	m.cfg.NewLedger = true
	m.wantNoStart("for one start only")
	check(t, os.RemoveAll(m.ledger()))
	check(t, m.start())
	m.cfg.NewLedger = false
	m.restart()
	m.signs(s.head(), good)
}

func TestFilesThatDoNotBelongTogether(t *testing.T) {
	s := newScene(t)
	m, other := s.member(), s.member()
	m.stop()
	if _, err := m.cfg.Dir.Init(t.Context(), cosigner.Setup{Log: s.log.Identity, URL: m.URL}); err == nil || !strings.Contains(err.Error(), "never overwritten") {
		t.Errorf("a second init: %v", err)
	}

	m.cfg.Monitor.Log = s.Log(node.Config{}, s.root.Chain[0]).Identity
	m.wantNoStart("is for the log at")
	m.cfg.Monitor.Log = nil
	check(t, os.RemoveAll(filepath.Join(string(m.cfg.Dir), "state", "chains")))
	m.wantNoStart("without the chains")

	key := must(os.ReadFile(filepath.Join(string(other.cfg.Dir), "cosigner.key")))
	check(t, os.WriteFile(filepath.Join(string(m.cfg.Dir), "cosigner.key"), key, 0o600))
	m.wantNoStart("is not the key in")
}

func TestANewLedgerDoesNotPardonTheLog(t *testing.T) {
	s := newScene(t)
	m, c := s.member(), s.logged("example.test")
	twin := s.twin()
	s.logged("first.test")
	m.signs(s.head(), c)
	must(twin.Log.Submit(t.Context(), s.ca.Issue("second.test").Chain))
	m.refuses(s.headOf(twin), c, refusal.Misbehaved, "the log signed two")

	m.stop()
	check(t, os.RemoveAll(m.ledger()))
	m.cfg.NewLedger = true
	check(t, m.start())
	m.refuses(s.head(), c, refusal.Misbehaved, "the log signed two")

	// The new ledger has it too.
	m.stop()
	check(t, os.RemoveAll(filepath.Join(string(m.cfg.Dir), "state")))
	m.cfg.NewLedger = false
	check(t, m.start())
	m.refuses(s.head(), c, refusal.Misbehaved, "the log signed two")
}
