package crlwatch_test

import (
	"bytes"
	"crypto/x509"
	"encoding/json"
	"maps"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
)

type pkitsCase struct {
	ID, Cert, Expect string
	Others           []string `json:"other_certs"`
	CRLs             []string
}

// submit gives a new log the case's lists, under each certificate that may have signed them, and then its chain.
func (c pkitsCase) submit(t *testing.T) (current bool, err error) {
	cert := func(file string) []byte { return testenv.CorpusFile(t, "nist-pkits", "certs", file) }
	root := crltest.Must(x509.ParseCertificate(cert("TrustAnchorRootCertificate.crt")))
	log := crltest.NewWorld(t, time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)).Log(node.Config{CRLs: crlwatch.Policy{Require: true}}, root)
	var others [][]byte
	for _, file := range c.Others {
		others = append(others, cert(file))
	}
	for _, file := range c.CRLs {
		for _, signer := range others {
			list := testenv.CorpusFile(t, "nist-pkits", "crls", file)
			_, err := log.API.PushCRL(t.Context(), bytes.NewReader(list), append([][]byte{signer}, others...))
			if code := refusal.CodeOf(err); err != nil && (code == "" || code == refusal.Unavailable) {
				t.Fatal(err)
			}
		}
	}
	_, err = log.API.AddChain(t.Context(), append([][]byte{cert(c.Cert)}, others...), false)
	return log.Node().Log.Stats().Current > 0, err
}

func TestPKITSWithRequireCRL(t *testing.T) {
	var cases []pkitsCase
	check(t, json.Unmarshal(testenv.CorpusFile(t, "nist-pkits", "cases.json"), &cases))
	good, bad, refusedGood := 0, 0, make(map[string]refusal.Code)
	for _, c := range cases {
		t.Run(c.ID, func(t *testing.T) {
			current, err := c.submit(t)
			switch {
			case current != (err == nil) || c.Expect != "good" && current:
				t.Errorf("%s, but current is %v and the answer %v", c.Expect, current, err)
			case c.Expect != "good":
				bad++
			case current:
				good++
			default:
				refusedGood[c.ID] = refusal.CodeOf(err)
			}
		})
	}
	want := map[string]refusal.Code{
		"4.14.4": refusal.Malformed, "4.14.5": refusal.Malformed, "4.14.29": refusal.Malformed, // crypto/x509 cannot parse the leaf
		"4.4.19":  refusal.NoCRL,                                                                                                         // a separate key signs the list
		"4.14.24": refusal.NoCRL, "4.14.25": refusal.NoCRL, "4.14.28": refusal.NoCRL, "4.14.30": refusal.NoCRL, "4.14.33": refusal.NoCRL, // indirect
		"4.15.5": refusal.Revoked, // a hold, later lifted
	}
	if bad != 43 || good != 16 || !maps.Equal(refusedGood, want) {
		t.Errorf("%d bad cases refused, %d good ones current, and these not: %v", bad, good, refusedGood)
	}
}
