package proof

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/json"
	"errors"
	"math/big"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A signer signs whatever it is asked to.
type signer struct {
	*Log
	key   *ecdsa.PrivateKey
	empty accumulator.Point
}

func newSigner() signer {
	key, secret := testca.NewKey(), accumulator.GenerateSecret()
	return signer{must(NewLog("https://log.example/a/", &key.PublicKey, secret.Public().Bytes(), time.Hour)), key, accumulator.NewSet(secret).Value()}
}

func (s signer) sign(size uint64, root [32]byte) SignedHead {
	h := SignedHead{Log: s.id.Hint(), Size: size, Time: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC), ChronRoot: root, Accumulator: s.empty}
	h.Signature = must(signed.Sign(s.key, signed.Head.Message(s.id, s.AccumulatorKey(), h.Bytes()[:136])))
	return h
}

func (s signer) head(size uint64, root [32]byte) *Head { return must(s.VerifyHead(s.sign(size, root))) }

func TestVerifyHead(t *testing.T) {
	s := newSigner()
	head := s.sign(1, [32]byte{1})
	if _, err := newSigner().VerifyHead(head); !errors.Is(err, ErrUnknownLog) {
		t.Errorf("another log: %v", err)
	}
	otherAccumulator := must(NewLog(s.URL(), s.PublicKey(), newSigner().AccumulatorKey(), time.Hour))
	if _, err := otherAccumulator.VerifyHead(head); !errors.Is(err, ErrBadSignature) {
		t.Errorf("another accumulator key: %v", err)
	}
	mirrored := head
	new(big.Int).Sub(elliptic.P256().Params().N, new(big.Int).SetBytes(head.Signature[32:])).FillBytes(mirrored.Signature[32:])
	if _, err := s.VerifyHead(mirrored); !errors.Is(err, ErrBadSignature) {
		t.Errorf("(r, -s): %v", err)
	}
	if _, err := s.VerifyRevocationList(append(head.Signature[:], head.Bytes()[8:120]...)); !errors.Is(err, ErrBadSignature) {
		t.Errorf("a head as a revocation list: %v", err)
	}
	s.empty = accumulator.Point{0xc0}
	if _, err := s.VerifyHead(s.sign(1, [32]byte{})); !errors.Is(err, ErrMalformed) {
		t.Errorf("the identity as the accumulator: %v", err)
	}
}

func TestCheckFresh(t *testing.T) {
	head := newSigner().head(0, [32]byte{})
	for _, tc := range []struct {
		age, maxAge time.Duration
		want        error
	}{
		{time.Hour, 0, nil},
		{time.Hour + 1, 0, ErrTooOld},
		{time.Hour + 1, 2 * time.Hour, ErrTooOld},
		{time.Second, time.Second, nil},
		{time.Second + 1, time.Second, ErrTooOld},
		{-time.Minute, 0, nil},
		{-time.Minute - 1, 0, ErrFromFuture},
	} {
		if err := head.CheckFresh(head.Time().Add(tc.age), tc.maxAge, time.Minute); !errors.Is(err, tc.want) {
			t.Errorf("age %v of at most %v: got %v, want %v", tc.age, tc.maxAge, err, tc.want)
		}
	}
}

func TestParseLog(t *testing.T) {
	log := newSigner()
	clean := string(must(json.MarshalIndent(log.Log, "", " ")))
	windows := strings.ReplaceAll(clean, "\n", "\r\n")
	for _, saved := range []string{
		clean, "\ufeff" + windows, strings.Replace(clean, "{", `{"later": 1,`, 1),
		must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)),
	} {
		if got, err := ParseLog([]byte(saved)); err != nil || got.ID() != log.ID() || got.URL() != "https://log.example/a" || got.ValidFor() != time.Hour {
			t.Errorf("%q: %v", saved, err)
		}
	}
	for _, tc := range [][3]string{
		{`"version": 1`, `"version": 2`, "upgrade"},
		{`"version"`, `"v"`, "version"},
		{`https://`, `ftp://`, "URL"},
		{`1h0m0s`, `1`, "valid_for"},
		{`1h0m0s`, `-1h`, "valid for between"},
		{`"key"`, `"k"`, `"key"`},
		{`"accumulator_key"`, `"a"`, "accumulator key"},
		{`}`, ``, "not a log.json"},
	} {
		if _, err := ParseLog([]byte(strings.Replace(clean, tc[0], tc[1], 1))); err == nil || !strings.Contains(err.Error(), tc[2]) {
			t.Errorf("with %s for %s: got %v, want %q", tc[1], tc[0], err, tc[2])
		}
	}
}

func TestRevocationRequest(t *testing.T) {
	keys := []crypto.Signer{
		testca.NewKey(), must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)),
		must(rsa.GenerateKey(rand.Reader, 2048)), ed25519.NewKeyFromSeed(make([]byte, 32)),
	}
	for i, key := range keys {
		request := must(ParseRevocationRequest(must(SignRevocation(key, CertID{1}, Withdrawn)).Bytes()))
		if err := request.Verify(key.Public()); err != nil {
			t.Errorf("%T: %v", key, err)
		}
		otherID, widened := request, request
		otherID.ID[0], widened.Reason = 2, KeyCompromise
		for _, err := range []error{otherID.Verify(key.Public()), widened.Verify(key.Public()), request.Verify(keys[(i+1)%len(keys)].Public()), request.Verify(nil)} {
			if !errors.Is(err, ErrBadSignature) {
				t.Errorf("%T: got %v", key, err)
			}
		}
	}
	if len(requestContext) <= 64 {
		t.Error("a TLS 1.2 peer could have a server sign the start of a request")
	}
}

func FuzzParsers(f *testing.F) {
	s := newSigner()
	f.Add(s.sign(1, [32]byte{}).Bytes())
	f.Add(must(json.Marshal(s.Log)))
	f.Add(must(SignRevocation(s.key, CertID{}, Withdrawn)).Bytes())
	f.Add(make([]byte, 64+16+32))
	f.Fuzz(func(t *testing.T, b []byte) {
		if h, err := ParseSignedHead(b); err == nil && !bytes.Equal(h.Bytes(), b) {
			t.Errorf("head written back as %x", h.Bytes())
		}
		if r, err := ParseRevocationRequest(b); err == nil && !bytes.Equal(r.Bytes(), b) {
			t.Errorf("request written back as %x", r.Bytes())
		}
		if log, err := ParseLog(b); err == nil && must(ParseLog(must(json.Marshal(log)))).ID() != log.ID() {
			t.Error("log.json written back as another log")
		}
		if _, err := s.VerifyRevocationList(b); err == nil {
			t.Error("accepted a list that was never signed")
		}
	})
}
