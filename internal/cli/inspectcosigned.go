package cli

import (
	"slices"

	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// judgeCosignatures checks those of a staple's cosignatures that are by one of its log's committees.
// The head is nil unless the log's own proofs are valid, and r has the verdict on those.
func (f *inspectedFile) judgeCosignatures(r *stapleResult, staple x509ext.Staple, head *proof.Head, committees []*proof.Committee) {
	vouched := false
	for _, cosignature := range staple.Cosignatures {
		result := cosignedResult{Committee: cosignature.Committee.String()}
		i := slices.IndexFunc(committees, func(c *proof.Committee) bool { return c.ID().Hint() == cosignature.Committee })
		switch {
		case i < 0:
			result.Reason = "not checked: pass its committee.json with --committee"
		case head == nil:
			result.Reason = verdictUnchecked
		default:
			signers, err := f.verifyCosignature(head, staple.Currency, committees[i], cosignature)
			if err == nil {
				result = newCosignedResult(committees[i], signers)
				vouched = true
			} else {
				result.Reason = verdictInvalid
				r.Verdict = verdictInvalid
				r.Reason = err.Error()
			}
		}
		r.Cosignatures = append(r.Cosignatures, result)
	}

	if r.Verdict == verdictValid && len(committees) > 0 && !vouched {
		r.Verdict = verdictUncosigned
		r.Reason = "the log's proofs are valid, but no committee that was given vouches for them"
	}
}

func (f *inspectedFile) verifyCosignature(head *proof.Head, currency proof.Currency, c *proof.Committee, s proof.Cosignature) ([]*proof.Cosigner, error) {
	if err := head.VerifyCosignedCurrency(*f.id, currency, c, s); err != nil {
		return nil, err
	}
	return c.Signers(s)
}

// lacksCosignature reports whether a log that has a committee is left with no valid staple for want
// of a cosignature. While a committee has no quorum, its last staple stands beside one that has none.
func lacksCosignature(staples []stapleResult) bool {
	return slices.ContainsFunc(staples, func(s stapleResult) bool {
		valid := func(other stapleResult) bool { return other.Log == s.Log && other.Verdict == verdictValid }
		return s.Verdict == verdictUncosigned && !slices.ContainsFunc(staples, valid)
	})
}
