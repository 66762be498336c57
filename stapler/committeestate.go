package stapler

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/cosigning"
	"github.com/ctstaple/ctstaple/proof"
)

// A committeeState is the client of one committee, and the record of how its members have been answering.
type committeeState struct {
	cfg      *Config
	index    int // in Config.Committees, and in each cert's ballots
	identity *proof.Committee
	log      *logState
	client   *cosigning.Client

	mu      sync.Mutex // guards the rest
	health  health
	late    bool // an answer is overdue, though no member has failed yet
	members []MemberStatus
}

func newCommitteeState(cfg *Config, index int, logs []*logState) *committeeState {
	committee := cfg.Committees[index]
	s := &committeeState{
		cfg:      cfg,
		index:    index,
		identity: committee,
		log:      logs[cfg.logIndex(committee)],
		client:   cosigning.New(committee, cosigning.Config{HTTP: cfg.HTTPClient}),
	}
	for _, member := range committee.Members() {
		s.members = append(s.members, MemberStatus{Member: member, State: MemberPending})
	}
	return s
}

func (s *committeeState) name() string { return s.identity.ID().Hint().String() }

// sameCommittee reports whether the cosignatures of other are good for s too. Its URLs may differ.
func (s *committeeState) sameCommittee(other *committeeState) bool {
	return s.identity.ID() == other.identity.ID() && s.log.sameLog(other.log)
}

// inherit copies the health of was, unless a member has moved to another URL.
func (s *committeeState) inherit(was *committeeState) {
	sameURL := func(a, b *proof.Cosigner) bool { return a.URL() == b.URL() }
	if !slices.EqualFunc(s.identity.Members(), was.identity.Members(), sameURL) {
		return
	}
	was.mu.Lock()
	h, members := was.health, slices.Clone(was.members)
	was.mu.Unlock()

	s.mu.Lock()
	defer s.mu.Unlock()
	s.health = h
	for i, member := range members {
		member.Member = s.members[i].Member
		s.members[i] = member
	}
}

func (s *committeeState) status() CommitteeStatus {
	s.mu.Lock()
	defer s.mu.Unlock()
	return CommitteeStatus{Committee: s.identity, Err: s.health.err, Members: slices.Clone(s.members)}
}

// failure returns why the committee counts as down, or nil.
func (s *committeeState) failure() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.health.err
}

// prompt reports whether the committee's answers are worth holding a staple back for.
func (s *committeeState) prompt() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.health.err == nil && !s.late
}

// markLate stops staples from being held back until a quorum has answered again.
func (s *committeeState) markLate() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.late = true
}

// backoffLeft returns how much longer the committee is to be left alone, if that is positive.
func (s *committeeState) backoffLeft() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	return time.Until(s.health.retryAt)
}

// outageIn returns an error if so many members have failed that the others are no quorum. A member
// that refuses a certificate has not failed, nor has one that signed and then did not show a revocation.
func (s *committeeState) outageIn(outcome cosigning.Outcome) error {
	var failures []error
	for _, m := range outcome.Members {
		if m.Err != nil && m.Signed+m.Refused == 0 {
			failures = append(failures, fmt.Errorf("cosigner %s: %w", m.Member.Name(), m.Err))
		}
	}
	if len(outcome.Members)-len(failures) >= s.identity.Threshold() {
		return nil
	}
	return fmt.Errorf("%w: committee %s has no quorum: %w", proof.ErrNotCosigned, s.name(), errors.Join(failures...))
}

// quorumAnswered is false if a few vetoes decided a round before the other members were heard.
func (s *committeeState) quorumAnswered(outcome cosigning.Outcome) bool {
	silent := func(m cosigning.MemberOutcome) bool { return m.Signed+m.Refused == 0 }
	return len(slices.DeleteFunc(slices.Clone(outcome.Members), silent)) >= s.identity.Threshold()
}

func (s *committeeState) succeeded() {
	s.mu.Lock()
	wasDown := s.health.err != nil
	s.health = health{}
	s.late = false
	s.mu.Unlock()

	if wasDown {
		s.cfg.Logger.Info("the committee has a quorum again", "committee", s.name())
		s.cfg.emit(Event{Kind: EventCommitteeUp, Log: s.log.identity, Committee: s.identity})
	}
}

// failed counts the committee as down, puts off the next attempt, and tells the operator once for each outage.
func (s *committeeState) failed(err error) {
	s.mu.Lock()
	wasUp := s.health.err == nil
	s.health.err = err
	s.health.retryAt = time.Now().Add(backoff(s.health.streak, s.log.interval, err))
	s.health.streak++
	s.mu.Unlock()

	if wasUp {
		s.cfg.Logger.Warn("cannot get cosignatures; serving the last cosigned staples beside fresh ones, and retrying",
			"committee", s.name(), "error", err)
		s.cfg.emit(Event{Kind: EventCommitteeDown, Log: s.log.identity, Committee: s.identity, Err: err})
	}
}

// noteMember records how member i did in a round, and tells the operator when it begins or ceases to fail.
func (s *committeeState) noteMember(i int, outcome cosigning.MemberOutcome) {
	s.mu.Lock()
	member := &s.members[i]
	wasFailing := member.Err != nil
	member.State = MemberState(outcome.State())
	member.Err = outcome.Err
	if outcome.Err != nil {
		member.Failures++
	}
	s.mu.Unlock()

	event := Event{Log: s.log.identity, Committee: s.identity, Member: outcome.Member, Err: outcome.Err}
	switch {
	case outcome.Err != nil && !wasFailing:
		s.cfg.Logger.Warn("a cosigner is failing", "committee", s.name(), "cosigner", outcome.Member.Name(), "state", outcome.State(), "error", outcome.Err)
		event.Kind = EventMemberDown
		s.cfg.emit(event)
	case outcome.Err == nil && wasFailing:
		s.cfg.Logger.Info("the cosigner is answering again", "committee", s.name(), "cosigner", outcome.Member.Name())
		event.Kind = EventMemberUp
		s.cfg.emit(event)
	}
}

// noteVeto counts a new veto, and tells the operator of it.
func (s *committeeState) noteVeto(c *cert, v veto) {
	s.mu.Lock()
	s.members[v.member].Vetoes++
	member := s.members[v.member].Member
	s.mu.Unlock()

	s.cfg.Logger.Warn("a cosigner vetoes the certificate", "names", c.names(), "committee", s.name(), "cosigner", member.Name(), "code", v.code, "reason", v.reason)
	s.cfg.emit(Event{Kind: EventVetoed, Names: c.names(), Log: s.log.identity, Committee: s.identity, Member: member, Err: errors.New(v.reason)})
}
