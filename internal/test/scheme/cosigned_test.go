package scheme

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/ctstaple/ctstaple/internal/scheme/cosign"
	"github.com/ctstaple/ctstaple/internal/test/cosigntest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

// cosignedV1 is a committee of the v1 log, and what its first and last members signed.
const cosignedV1 golden = "testdata/cosigned-v1"

func goldenCommittee() *proof.Committee {
	return must(proof.LoadCommittee(cosignedV1.path("committee.json")))
}

// cosignedFiles makes the golden files anew, from the members' secrets.
func cosignedFiles(t *testing.T) map[string][]byte {
	var secrets []*cosign.Secret
	for _, line := range strings.Fields(string(cosignedV1.read("secrets.txt"))) {
		secrets = append(secrets, must(cosign.ParseSecret(must(hex.DecodeString(line)))))
	}
	committee := cosigntest.Of(t, v1.identity(), 2, secrets...)

	staple := must(x509ext.Parse(v1.read("staple.bin")))
	staple.Cosignatures = []proof.Cosignature{committee.Sign(staple.Head, v1.cert("current").ID, 0b101)}
	compact := staple
	compact.Presence = nil
	return map[string][]byte{
		"committee.json":       append(must(json.MarshalIndent(committee.Committee, "", "  ")), '\n'),
		"cosigner.json":        append(must(json.MarshalIndent(committee.Members()[0], "", "  ")), '\n'),
		"committee-id.txt":     []byte(committee.ID().String() + "\n"),
		"staple.bin":           must(staple.Marshal()),
		"compact.bin":          must(compact.Marshal()),
		"head-cosignature.bin": committee.SignHead(staple.Head, 0b101).Bytes(),
	}
}

func TestGoldenCosignaturesAreMadeAgain(t *testing.T) {
	for name, made := range cosignedFiles(t) {
		if !bytes.Equal(made, cosignedV1.read(name)) {
			t.Errorf("%s is now %q", name, made)
		}
	}
}

func goldenHandshake(staple []byte) tls.ConnectionState {
	return tls.ConnectionState{
		VerifiedChains:              [][]*x509.Certificate{v1.chain("current")},
		SignedCertificateTimestamps: [][]byte{x509ext.NewSCT(staple)},
	}
}

func goldenVerifier(committees ...*proof.Committee) *verifier.Verifier {
	return must(verifier.New(verifier.Config{Logs: []*proof.Log{v1.identity()}, Committees: committees, Now: lastHeadTime}))
}

func TestGoldenCosignaturesVerify(t *testing.T) {
	compact := cosignedV1.read("compact.bin")
	if len(compact) != 308 {
		t.Errorf("a compact staple has %d bytes", len(compact))
	}
	for _, v := range []*verifier.Verifier{goldenVerifier(goldenCommittee()), goldenVerifier()} {
		check(t, v.VerifyConnection(goldenHandshake(compact)))
		check(t, v.VerifyConnection(goldenHandshake(cosignedV1.read("staple.bin"))))
	}

	head := must(v1.identity().VerifyHead(must(x509ext.Parse(compact)).Head))
	check(t, head.VerifyCosignedHead(goldenCommittee(), must(proof.ParseCosignature(cosignedV1.read("head-cosignature.bin")))))
	if !bytes.Equal(must(proof.LoadCosigner(cosignedV1.path("cosigner.json"))).Key(), goldenCommittee().Members()[0].Key()) {
		t.Error("cosigner.json is not the first member")
	}
}

// FuzzCosignatureSection holds a verifier with a committee to the one true cosignature, and one
// without to the first release, which skips the section whatever is in it.
func FuzzCosignatureSection(f *testing.F) {
	compact := cosignedV1.read("compact.bin")
	core, good := compact[:x509ext.CoreSize], compact[x509ext.CoreSize+3:]
	f.Add(good)
	f.Add(good[1:])
	f.Add(slices.Concat(good, []byte{0}))
	f.Add(slices.Concat(make([]byte, proof.CosignatureSize), good))
	for _, i := range []int{0, 4, 7, 8, proof.CosignatureSize - 1} {
		damaged := slices.Clone(good)
		damaged[i] ^= 2
		f.Add(damaged)
		f.Add(slices.Concat(damaged, good))
	}

	strict, lax := goldenVerifier(goldenCommittee()), goldenVerifier()
	f.Fuzz(func(t *testing.T, section []byte) {
		if len(section) == 0 || len(section) > x509ext.MaxSize-len(core)-3 {
			return
		}
		encoded := slices.Concat(core, []byte{2, byte(len(section) >> 8), byte(len(section))}, section)
		check(t, lax.VerifyConnection(goldenHandshake(encoded)))

		entries := slices.Collect(slices.Chunk(section, proof.CosignatureSize))
		first := slices.IndexFunc(entries, func(entry []byte) bool { return bytes.HasPrefix(entry, good[:4]) })
		isWhole := len(section)%proof.CosignatureSize == 0
		isGood := isWhole && first >= 0 && bytes.Equal(entries[first], good)
		err := strict.VerifyConnection(goldenHandshake(encoded))
		if isGood && err != nil || !isGood && !errors.Is(err, verifier.ErrNotCosigned) {
			t.Errorf("got %v", err)
		}
		if isWhole && !bytes.Equal(must(must(x509ext.Parse(encoded)).Marshal()), encoded) {
			t.Error("the staple changes when it is written again")
		}
	})
}
