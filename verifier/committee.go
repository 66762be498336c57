package verifier

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// committees are those of one log. The log's word counts only with a quorum of any one of them.
type committees []*proof.Committee

// committeesOf returns the committees in cfg that vouch for log, if any.
func committeesOf(cfg Config, log *proof.Log) committees {
	var own committees
	for _, committee := range cfg.Committees {
		if committee.LogID() == log.ID() {
			own = append(own, committee)
		}
	}
	return own
}

// validateCommittees refuses a committee that could never be asked for. Ignoring it would leave a
// log's staples counting without the cosignatures that the user meant to require.
func validateCommittees(cfg *Config) error {
	for i, committee := range cfg.Committees {
		if committee == nil || committee.Threshold() == 0 {
			return errors.New("one of Committees is empty: get each from proof.LoadCommittee or proof.ParseCommittee")
		}
		hint := committee.ID().Hint()
		if !slices.ContainsFunc(cfg.Logs, func(log *proof.Log) bool { return log.ID() == committee.LogID() }) {
			return fmt.Errorf("committee %v is for log %v, which is not in Logs", hint, committee.LogID())
		}
		if slices.ContainsFunc(cfg.Committees[:i], func(other *proof.Committee) bool { return other.ID().Hint() == hint }) {
			return fmt.Errorf("two of Committees have an ID that starts with %v: list each committee once", hint)
		}
	}
	return nil
}

// verify checks a staple's proofs under s.Head, and returns the status that they show. It notes in s
// whose quorum vouches. A revocation needs no quorum: the log's word is enough to refuse.
func (cs committees) verify(s *checkedStaple, staple x509ext.Staple, leaf *x509.Certificate, id proof.CertID) (proof.Status, error) {
	if staple.Presence != nil {
		record, err := s.Head.VerifyPresence(leaf, id, staple.Presence)
		if err != nil || record.Status != proof.Current {
			return record.Status, err
		}
	}

	// Only the first cosignature of each committee is tried, which bounds the work that a peer can cause.
	var failed error
	for _, committee := range cs {
		i := slices.IndexFunc(staple.Cosignatures, func(c proof.Cosignature) bool { return c.Committee == committee.ID().Hint() })
		if i < 0 {
			continue
		}
		err := s.Head.VerifyCosignedCurrency(id, staple.Currency, committee, staple.Cosignatures[i])
		if err == nil {
			s.Committee = committee
			s.Cosignature = staple.Cosignatures[i]
			return proof.Current, nil
		}
		if !errors.Is(err, ErrNotCosigned) {
			return proof.Unknown, err
		}
		failed = also(failed, err)
	}

	if failed == nil {
		// So that ErrNotCosigned always means that the log's own proofs are good.
		if err := s.Head.VerifyCurrency(id, staple.Currency); err != nil {
			return proof.Unknown, err
		}
		failed = cs.missing(staple.Cosignatures)
	}
	return proof.Unknown, fmt.Errorf("log %s: %w", s.Log.URL(), failed)
}

// missing is the error for a staple whose cosignatures are all from other committees.
func (cs committees) missing(others []proof.Cosignature) error {
	var wanted []proof.CommitteeHint
	for _, committee := range cs {
		wanted = append(wanted, committee.ID().Hint())
	}
	if len(others) == 0 {
		return fmt.Errorf("%w: the staple has no cosignature, and needs one from a committee in %v", ErrNotCosigned, wanted)
	}
	return fmt.Errorf("%w: the staple is cosigned by committee %v, and by none in %v", ErrNotCosigned, others[0].Committee, wanted)
}
