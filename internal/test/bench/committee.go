package main

import (
	"context"
	"fmt"
	"math/big"
	"path/filepath"
	"strings"
	"testing"
	"time"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"

	"github.com/ctstaple/ctstaple/internal/scheme/cosign"
	"github.com/ctstaple/ctstaple/internal/test/cosigntest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

// measureCommittee runs a new log with three real cosigners, of which two are a quorum.
func measureCommittee(ctx context.Context, r rig, logs []shape) []*table {
	size := logs[len(logs)-1].current
	f := r.folders.newLog()
	log := r.folders.serve(f)
	defer log.stop()
	var members []*process
	var identities []*proof.Cosigner
	for range 3 {
		member, identity := serveCosigner(r.launcher, r.scratch.newDir("cosigner"), f)
		defer member.stop()
		members = append(members, member)
		identities = append(identities, identity)
	}

	plain := stapler.Config{Logs: []*proof.Log{f.identity}, Wait: time.Minute}
	cosigned := plain
	cosigned.Committees = []*proof.Committee{must(proof.NewCommittee(f.identity.ID(), 2, identities))}
	refreshes := refresher{issuer: r.issuer, log: log}.compare(ctx, size, members, plain, cosigned)

	s := newSite(r.issuer)
	turns := turnsIn(r.window)
	bytes := newBytesTable(count(size))
	rates := newHandshakeTable()
	waits := newTable("A certificate's first handshake, with no `Add` before it", "Waits for its staple")
	for i, config := range []stapler.Config{plain, cosigned} {
		name := []string{"No committee", "2 of 3 members"}[i]
		bytes.add(name, count(s.addedBytes(config, false)), count(s.addedBytes(config, true)))
		s.compareHandshakes(rates, turns, name, config, policyFor(config))
		waits.add(name, duration(timeFirstStaple(r.issuer, config)))
	}

	checks := s.compareCosignedChecks(turns, plain, cosigned)
	compareCosigning(checks, turns/4)
	return []*table{s.stapleSizes(plain, cosigned), bytes, rates, waits, checks, refreshes}
}

func serveCosigner(l *launcher, dir string, of logFolder) (*process, *proof.Cosigner) {
	addr := freeAddr()
	l.complete("cosigner", "init", "--dir", dir, "--url", "http://"+addr, "--log", of.dir.LogFile())
	p := l.start("cosigner", "serve", "--dir", dir, "--listen", addr, "--crl-allow-private")
	p.await("http://" + addr + "/readyz")
	return p, must(proof.LoadCosigner(filepath.Join(dir, "cosigner.json")))
}

// policyFor demands all that a stapler provides.
func policyFor(config stapler.Config) verifier.Config {
	return verifier.Config{Logs: config.Logs, Committees: config.Committees}
}

// timeFirstStaple returns the median wait for a certificate that the stapler and the log have not met.
func timeFirstStaple(ca *issuer, config stapler.Config) time.Duration {
	st := must(stapler.New(config))
	defer st.Close()
	waits := make([]time.Duration, 15)
	for i := range waits {
		get := st.Wrap(newSite(ca).get)
		began := time.Now()
		sent := must(get(helloWithSCTs())).Certificate
		waits[i] = time.Since(began)
		if len(must(x509ext.Parse(stapleIn(sent))).Cosignatures) != len(config.Committees) {
			panic("the first staple is not cosigned")
		}
	}
	return quantile(waits, 0.5)
}

// sent returns the certificates of a handshake, of which the last carries the staple.
func (s site) sent(config stapler.Config) [][]byte {
	st := must(stapler.New(config))
	defer st.Close()
	return must(st.Wrap(s.get)(helloWithSCTs())).Certificate
}

func stapleIn(sent [][]byte) []byte { return must(x509ext.FromCertificate(sent[len(sent)-1]))[0] }

func (s site) stapleSizes(plain, cosigned stapler.Config) *table {
	plain.Compact = true
	cosigned.Compact = true
	t := newTable("A compact staple", "Bytes")
	t.add("No committee", count(len(stapleIn(s.sent(plain)))))
	t.add("2 of 3 members", count(len(stapleIn(s.sent(cosigned)))))
	_, sent := s.signedByLargest(plain)
	t.add("32 of 32 members", count(len(stapleIn(sent))))
	return t
}

// signedByLargest has all of the largest committee sign a staple, in this process.
func (s site) signedByLargest(plain stapler.Config) (verifier.Config, [][]byte) {
	const size, everyone = 32, 1<<32 - 1
	committee := cosigntest.New(outsideTest{}, plain.Logs[0], size, size)
	sent := s.sent(plain)
	staple := must(x509ext.Parse(stapleIn(sent)))
	staple.Cosignatures = []proof.Cosignature{committee.Sign(staple.Head, must(proof.NewCertID(s.chain[0], s.chain[1])), everyone)}
	sent[len(sent)-1] = must(x509ext.NewCertificate([][]byte{must(staple.Marshal())}))
	return verifier.Config{Logs: plain.Logs, Committees: []*proof.Committee{committee.Committee}}, sent
}

// outsideTest lets the benchmark use a test's fixture, which can fail only by a bug.
type outsideTest struct{ testing.TB }

func (outsideTest) Helper() {}

func (s site) compareCosignedChecks(turns int, plain, cosigned stapler.Config) *table {
	plainKnown, plainUnseen := s.checks(policyFor(plain), s.sent(plain))
	known, unseen := s.checks(policyFor(cosigned), s.sent(cosigned))
	_, unseenOfLargest := s.checks(s.signedByLargest(plain))

	const baseline = "With no committee"
	t := newComparison()
	t.compare(withAllocations("Check a cosigned staple seen before", known), baseline, timeEach(turns/4, known, plainKnown))
	t.compare("Check a new one, from 2 of 3 members", baseline, timeEach(turns/2, unseen, plainUnseen))
	t.compare("The same, from 32 of 32", baseline, timeEach(turns/2, unseenOfLargest, plainUnseen))
	return t
}

func compareCosigning(t *table, turns int) {
	secret := cosign.GenerateSecret()
	scalar := new(big.Int).SetBytes(secret.Bytes())
	message := randomBytes(320) // about as long as a real one
	ours := func() { secret.Sign(cosign.Hash(message)) }
	library := func() {
		point := must(bls.HashToG1(message, []byte("BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_POP_")))
		point.ScalarMultiplication(&point, scalar)
	}
	t.compare("Make a cosignature, blinded", "`HashToG1` and `ScalarMultiplication`", timeEach(turns, ours, library))
}

// A refresher measures what it costs a stapler to refresh its staples from one log.
type refresher struct {
	issuer *issuer
	log    *process
}

// compare times a stapler's round over certificates that are logged already.
func (r refresher) compare(ctx context.Context, size int, members []*process, plain, cosigned stapler.Config) *table {
	t := newTable("Refreshing "+count(size)+" certificates", "Time", "Processor time: stapler", "Log", "Each member")
	progress("logging " + count(size))
	first := must(stapler.New(plain))
	defer first.Close()
	parallel(2, size, func(int) { check(first.Add(new(r.issuer.issue()))) })
	check(first.Refresh(ctx))
	t.add(r.row(ctx, "No committee", first, plain, nil)...)

	second := must(stapler.New(cosigned))
	defer second.Close()
	second.Inherit(first)
	check(first.Close())
	check(second.Refresh(ctx))
	t.add(r.row(ctx, "2 of 3 members", second, cosigned, members)...)
	return t
}

func (r refresher) row(ctx context.Context, name string, st *stapler.Stapler, config stapler.Config, members []*process) []string {
	parties := append([]*process{r.log}, members...)
	awaitIdle(parties)
	moved := time.Now().Truncate(time.Millisecond)
	newSite(r.issuer).sent(config) // a new head, so that no proof or signature can be used again

	var before []time.Duration
	for _, p := range parties {
		before = append(before, p.cpu())
	}
	began, ownBefore := time.Now(), ownCPU()
	check(st.Refresh(ctx))
	took := time.Since(began)
	awaitIdle(parties) // a member that the quorum did not wait for may still be signing
	own := ownCPU() - ownBefore
	var used []string
	for i, p := range parties {
		used = append(used, duration(p.cpu()-before[i]))
	}

	for _, c := range st.Certificates() {
		if c.Staples[0].Signed.Before(moved) || len(members) > 0 && c.Cosignatures[0].Signed.Before(moved) {
			panic(fmt.Sprintf("a certificate was not refreshed: %+v, %+v", c.Staples, c.Cosignatures))
		}
	}
	return []string{name, duration(took), duration(own), used[0], strings.Join(used[1:], ", ")}
}

// awaitIdle returns once this process and the others have all but stopped working.
func awaitIdle(others []*process) {
	const pause = 250 * time.Millisecond
	total := func() time.Duration {
		sum := ownCPU()
		for _, p := range others {
			sum += p.cpu()
		}
		return sum
	}
	for {
		before := total()
		time.Sleep(pause)
		if total()-before < pause/10 {
			return
		}
	}
}
