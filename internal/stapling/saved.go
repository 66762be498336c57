package stapling

import (
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// savedStaples returns the log's valid staples among encoded, the latest first. Only their heads are
// verified: the rest needs the certificate's issuer, which only the log may know.
func savedStaples(log *proof.Log, encoded [][]byte, now time.Time) (staples []Staple) {
	for _, b := range encoded {
		parsed, err := x509ext.Parse(b)
		if err != nil {
			continue
		}
		head, err := VerifySavedHead(log, parsed.Head, now)
		if err != nil {
			continue
		}
		p := &logclient.Proofs{Head: head, Status: proof.Current, Currency: parsed.Currency, Presence: parsed.Presence}
		if Servable(p, now) {
			staples = append(staples, Staple{Proofs: p, Cosignatures: parsed.Cosignatures})
		}
	}
	slices.SortStableFunc(staples, func(a, b Staple) int { return b.Proofs.Head.Time().Compare(a.Proofs.Head.Time()) })
	return staples
}

// latestOf returns the proofs of the first staple, or nil.
func latestOf(staples []Staple) *logclient.Proofs {
	if len(staples) == 0 {
		return nil
	}
	return staples[0].Proofs
}

// cosignedBy returns the first of the staples that has a committee's cosignature.
func cosignedBy(committee proof.CommitteeHint, staples []Staple) Cosigned {
	for _, s := range staples {
		for _, cosignature := range s.Cosignatures {
			if cosignature.Committee == committee {
				return Cosigned{Proofs: s.Proofs, Cosignature: cosignature}
			}
		}
	}
	return Cosigned{}
}
