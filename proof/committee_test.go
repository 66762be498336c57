package proof

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
	"golang.org/x/text/encoding/unicode"

	"github.com/ctstaple/ctstaple/internal/scheme/cosign"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
)

func memberWith(log LogID, secret *cosign.Secret) *Cosigner {
	return must(NewCosigner(log, "", "https://cosigner.example/", secret.Public().Bytes(), secret.ProvePossession()))
}

func newMembers(log LogID, n int) (members []*Cosigner, secrets []*cosign.Secret) {
	for range n {
		secret := cosign.GenerateSecret()
		secrets = append(secrets, secret)
		members = append(members, memberWith(log, secret))
	}
	return members, secrets
}

func cosignHead(c *Committee, secrets []*cosign.Secret, head *Head, signers uint32) Cosignature {
	digest := cosign.Hash(signed.CosignedHead(head.log.id, head.log.AccumulatorKey(), head.signed.Bytes()))
	var signatures []cosign.Signature
	for i, secret := range secrets {
		if signers&(1<<i) != 0 {
			signatures = append(signatures, secret.Sign(digest))
		}
	}
	return Cosignature{Committee: c.id.Hint(), Signers: signers, Signature: cosign.Sum(signatures...).Bytes()}
}

// editCommittee returns c's file after a change.
func editCommittee(c *Committee, change func(*committeeFile)) []byte {
	var f committeeFile
	if err := json.Unmarshal(must(json.Marshal(c)), &f); err != nil {
		panic(err)
	}
	change(&f)
	return must(json.Marshal(f))
}

func wantErrorWith(t *testing.T, name string, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("%s: got %v, want an error with %q", name, err, text)
	}
}

func TestBadCommitteesAreRefused(t *testing.T) {
	log, other := LogID{1}, LogID{2}
	members, _ := newMembers(log, 4)
	good := must(NewCommittee(log, 3, members))
	identity := append([]byte{0xc0}, make([]byte, 95)...)

	for _, c := range []struct {
		name, want string
		change     func(*committeeFile)
	}{
		{"exactly half", "from 3 to 4, not 2", func(f *committeeFile) { f.Threshold = 2 }},
		{"no threshold", "majority", func(f *committeeFile) { f.Threshold = 0 }},
		{"more than all", "majority", func(f *committeeFile) { f.Threshold = 5 }},
		{"a threshold that wraps in a byte", "majority", func(f *committeeFile) { f.Threshold = 256 + 3 }},
		{"no members", "1 to 32 members", func(f *committeeFile) { f.Members = nil }},
		{"too many", "1 to 32 members", func(f *committeeFile) { f.Members = slices.Repeat(f.Members[:1], 33) }},
		{"a repeated key", "have the same key", func(f *committeeFile) { f.Members[3] = f.Members[1] }},
		{"another log's member", "member 3 (cosigner.example) follows another log", func(f *committeeFile) { f.Members[2].Log = other.String() }},
		{"another log", "follows another log", func(f *committeeFile) { f.Log = other.String() }},
		{"a short log ID", "64 hexadecimal digits", func(f *committeeFile) { f.Log = f.Log[:16] }},
		{"a neighbour's proof", "member 2: the proof of possession", func(f *committeeFile) { f.Members[1].Possession = f.Members[0].Possession }},
		{"no proof", "proof of possession", func(f *committeeFile) { f.Members[1].Possession = nil }},
		{"a short key", "the key of", func(f *committeeFile) { f.Members[0].Key = f.Members[0].Key[:48] }},
		{"a damaged key", "the key of", func(f *committeeFile) { f.Members[0].Key[50]++ }},
		{"the identity", "the identity", func(f *committeeFile) { f.Members[0].Key, f.Members[0].Possession = identity, identity[:48] }},
		{"no scheme", "URL must look like", func(f *committeeFile) { f.Members[0].URL = "cosigner.example" }},
		{"a password", "URL must look like", func(f *committeeFile) { f.Members[0].URL = "https://a:b@cosigner.example" }},
		{"an escape in a name", "printable", func(f *committeeFile) { f.Members[0].Name = "a\x1b[2J" }},
		{"a later version", "upgrade ctstaple", func(f *committeeFile) { f.Version = 2 }},
		{"a later member", "upgrade ctstaple", func(f *committeeFile) { f.Members[0].Version = 2 }},
		{"no version", `no valid "version"`, func(f *committeeFile) { f.Version = 0 }},
	} {
		_, err := ParseCommittee(editCommittee(good, c.change))
		wantErrorWith(t, c.name, err, c.want)
	}

	for _, empty := range []*Cosigner{nil, new(Cosigner)} {
		_, err := NewCommittee(log, 1, []*Cosigner{empty})
		wantErrorWith(t, "an empty member", err, "not a cosigner")
	}
}

func TestKeyThatCancelsTheOthersIsRefused(t *testing.T) {
	s := newSigner()
	members, _ := newMembers(s.id, 3)

	// The rogue key is the attacker's own, less the two honest ones.
	attacker := cosign.GenerateSecret()
	var point, honest bls.G2Affine
	must(point.SetBytes(attacker.Public().Bytes()))
	for _, member := range members[:2] {
		must(honest.SetBytes(member.Key()))
		point.Sub(&point, &honest)
	}
	rogue := point.Bytes()

	unchecked := must(NewCommittee(s.id, 3, []*Cosigner{members[0], members[1], {log: s.id, key: must(cosign.ParsePublicKey(rogue[:]))}}))
	head := s.head(1, [32]byte{1})
	alone := cosignHead(unchecked, []*cosign.Secret{attacker}, head, 0b111)
	if err := head.VerifyCosignedHead(unchecked, alone); err != nil {
		t.Fatalf("with no proof of possession, the attacker should sign for all three: %v", err)
	}

	_, err := ParseCommittee(editCommittee(must(NewCommittee(s.id, 3, members)), func(f *committeeFile) {
		f.Members[2].Key = rogue[:]
		f.Members[2].Possession = attacker.ProvePossession()
	}))
	wantErrorWith(t, "the rogue key", err, "member 3: the proof of possession")
}

// One party can hold both a key and its negative, and prove possession of each.
func TestKeysThatAddUpToNothingSignNothing(t *testing.T) {
	s := newSigner()
	secret := cosign.GenerateSecret()
	negated := new(big.Int).Sub(fr.Modulus(), new(big.Int).SetBytes(secret.Bytes()))
	secrets := []*cosign.Secret{secret, must(cosign.ParseSecret(negated.FillBytes(make([]byte, 32))))}
	c := must(NewCommittee(s.id, 2, []*Cosigner{memberWith(s.id, secrets[0]), memberWith(s.id, secrets[1])}))

	head := s.head(1, [32]byte{1})
	err := head.VerifyCosignedHead(c, cosignHead(c, secrets, head, 0b11))
	wantErrorWith(t, "the identity for both", err, "the keys add up to the identity")
}

func TestCommitteeIDCoversAllButNamesAndURLs(t *testing.T) {
	log := LogID{1}
	members, secrets := newMembers(log, 4)
	c := must(NewCommittee(log, 2, members[:3]))

	moved := must(ParseCommittee(editCommittee(c, func(f *committeeFile) {
		f.Members[0].Name = "Zoë’s"
		f.Members[0].URL = "http://[::1]:8443/cosigner/"
	})))
	if first := moved.Members()[0]; moved.ID() != c.ID() || first.Name() != "Zoë’s" || first.URL() != "http://[::1]:8443/cosigner" {
		t.Errorf("a moved member is %+v, in committee %v", first, moved.ID())
	}

	other := LogID{2}
	for name, changed := range map[string]*Committee{
		"threshold": must(NewCommittee(log, 3, members[:3])),
		"order":     must(NewCommittee(log, 2, []*Cosigner{members[1], members[0], members[2]})),
		"key":       must(NewCommittee(log, 2, []*Cosigner{members[0], members[1], members[3]})),
		"log":       must(NewCommittee(other, 2, []*Cosigner{memberWith(other, secrets[0]), memberWith(other, secrets[1]), memberWith(other, secrets[2])})),
	} {
		if changed.ID() == c.ID() {
			t.Errorf("the ID is the same with another %s", name)
		}
	}
}

func TestCommitteeFilesAsPeopleSaveThem(t *testing.T) {
	s := newSigner()
	members, _ := newMembers(s.id, 1)
	c := must(NewCommittee(s.id, 1, members))
	path := filepath.Join(t.TempDir(), "saved.json")
	save := func(data []byte) string {
		if err := os.WriteFile(path, data, 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}

	for name, encode := range map[string]func([]byte) []byte{
		"as written": func(b []byte) []byte { return b },
		"a BOM and CRLF": func(b []byte) []byte {
			return append([]byte("\ufeff"), bytes.ReplaceAll(b, []byte("\n"), []byte("\r\n"))...)
		},
		"UTF-16": func(b []byte) []byte {
			return must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(b))
		},
		"a note": func(b []byte) []byte { return append([]byte(`{"note": ["ours"],`), b[1:]...) },
		"an ID in capitals": func(b []byte) []byte {
			return bytes.ReplaceAll(b, []byte(s.id.String()), []byte(strings.ToUpper(s.id.String())))
		},
	} {
		if got, err := LoadCommittee(save(encode(must(json.MarshalIndent(c, "", "\t"))))); err != nil || got.ID() != c.ID() {
			t.Errorf("committee.json, %s: %v", name, err)
		}
		if got, err := LoadCosigner(save(encode(must(json.MarshalIndent(members[0], "", "\t"))))); err != nil || !bytes.Equal(got.Key(), members[0].Key()) {
			t.Errorf("cosigner.json, %s: %v", name, err)
		}
	}

	whole := must(json.Marshal(c))
	for want, data := range map[string][]byte{
		"this is a log.json file":    must(json.Marshal(s.Log)),
		`"ctstaple committee" makes`: must(json.Marshal(members[0])),
		"unexpected end of JSON":     whole[:len(whole)/2],
		"not a committee.json file":  []byte("<html>"),
		"line 3: invalid character":  []byte("{\n\"version\": 1,\n}"),
		"line 2: json: cannot":       []byte("{\"version\": 1,\n\"threshold\": \"2\"\n}"),
		`no valid "version"`:         []byte("null"),
		"illegal base64":             bytes.Replace(whole, []byte(base64.StdEncoding.EncodeToString(members[0].Key())), []byte("?"), 1),
	} {
		_, err := LoadCommittee(save(data))
		wantErrorWith(t, "a wrong file", err, want)
		wantErrorWith(t, "a wrong file", err, path)
	}
	_, err := LoadCosigner(save(whole))
	wantErrorWith(t, "a committee as a cosigner", err, "this is a committee.json file")
	if _, err := LoadCommittee(path + ".missing"); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a missing file: %v", err)
	}
}

func TestVerifyCosignedHead(t *testing.T) {
	s, other := newSigner(), newSigner()
	members, secrets := newMembers(s.id, 3)
	c := must(NewCommittee(s.id, 2, members))
	head, foreign := s.head(1, [32]byte{1}), other.head(1, [32]byte{1})

	for signers := range uint32(16) {
		isQuorum := slices.Contains([]uint32{0b011, 0b101, 0b110, 0b111}, signers)
		err := head.VerifyCosignedHead(c, cosignHead(c, secrets, head, signers))
		if isQuorum && err != nil || !isQuorum && !errors.Is(err, ErrNotCosigned) {
			t.Errorf("signers %04b: %v", signers, err)
		}
	}

	good := cosignHead(c, secrets, head, 0b011)
	for name, err := range map[string]error{
		"another head":               s.head(1, [32]byte{2}).VerifyCosignedHead(c, good),
		"another log's head, signed": foreign.VerifyCosignedHead(c, cosignHead(c, secrets, foreign, 0b011)),
		"other signers":              head.VerifyCosignedHead(c, Cosignature{Committee: good.Committee, Signers: 0b110, Signature: good.Signature}),
		"another committee's hint":   head.VerifyCosignedHead(c, Cosignature{Signers: good.Signers, Signature: good.Signature}),
		"no committee":               head.VerifyCosignedHead(nil, good),
		"an empty committee":         head.VerifyCosignedHead(new(Committee), Cosignature{}),
	} {
		if !errors.Is(err, ErrNotCosigned) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if len(c.sums.bySigners) != 4 {
		t.Errorf("it keeps %d sums of keys, for 4 quorums", len(c.sums.bySigners))
	}
}

func TestLastOfTheLargestCommitteeCounts(t *testing.T) {
	s := newSigner()
	members, secrets := newMembers(s.id, MaxMembers)
	c := must(NewCommittee(s.id, 17, members))
	head := s.head(1, [32]byte{1})

	cosignature := must(ParseCosignature(cosignHead(c, secrets, head, 0xffff8000).Bytes()))
	if err := head.VerifyCosignedHead(c, cosignature); err != nil {
		t.Fatal(err)
	}
	if !slices.Equal(must(c.Signers(cosignature)), members[15:]) {
		t.Error("other members are named")
	}
}

func TestKeySumsAreBounded(t *testing.T) {
	sums, key := newKeySums(), cosign.GenerateSecret().Public()
	for signers := range uint32(3 * maxKeySums) {
		sums.keep(signers, key)
		if sums.get(signers) != key {
			t.Fatalf("sum %d was not kept", signers)
		}
	}
	if len(sums.bySigners) != maxKeySums {
		t.Errorf("it holds %d", len(sums.bySigners))
	}
}

func FuzzCommitteeFiles(f *testing.F) {
	members, _ := newMembers(LogID{1}, 2)
	f.Add(must(json.Marshal(must(NewCommittee(LogID{1}, 2, members)))))
	f.Add(must(json.Marshal(members[0])))
	f.Add(fmt.Appendf(nil, `{"version":1,"log_id":"%v","threshold":1,"members":[null]}`, LogID{1}))
	f.Fuzz(func(t *testing.T, data []byte) {
		if c, err := ParseCommittee(data); err == nil {
			if again := must(ParseCommittee(must(json.Marshal(c)))); again.ID() != c.ID() || 2*c.Threshold() <= len(c.Members()) {
				t.Errorf("accepted %s", data)
			}
		}
		if c, err := ParseCosigner(data); err == nil {
			if written := must(json.Marshal(c)); !bytes.Equal(must(json.Marshal(must(ParseCosigner(written)))), written) {
				t.Errorf("%s changes when it is read again", written)
			}
		}
	})
}
