package ctlog

import (
	"context"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/proof"
)

// submitOne logs a certificate of a new CA.
func submitOne(t *testing.T, l *Log) proof.CertID {
	t.Helper()
	ca, err := testca.New(time.Now)
	must(t, err)
	cert, err := ca.Sign(ca.Template("www.example.com"), nil)
	must(t, err)
	_, err = l.Submit(t.Context(), chain.Chain{cert.Leaf, ca.Intermediate, ca.Root})
	must(t, err)
	id, err := proof.NewCertID(cert.Leaf, ca.Intermediate)
	must(t, err)
	return id
}

// flipProductBit does what faulty memory would. It runs as a write, so that no other is under way.
func flipProductBit(t *testing.T, l *Log) {
	t.Helper()
	must(t, l.sequencer.write(t.Context(), func(context.Context, *batch) error {
		return l.Prover.published.read(func(v state.View) error {
			product := reflect.ValueOf(v.Accumulator()).Elem().FieldByName("product")
			(*fr.Element)(product.Addr().UnsafePointer())[0] ^= 1
			return nil
		})
	}))
}

// Package accumulator has the tests of which damage is noticed.
func TestDamagedMemoryHaltsTheLog(t *testing.T) {
	for name, prove := range map[string]func(*Log, proof.CertID) error{
		"currency": func(l *Log, current proof.CertID) error {
			_, _, err := l.Prove([]proof.CertID{current})
			return err
		},
		"absence": func(l *Log, _ proof.CertID) error {
			_, _, err := l.ProveAbsence(proof.CertID{1})
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			l, err := Open(t.Context(), memoryConfig(t))
			must(t, err)
			defer l.Close()
			current := submitOne(t, l)
			must(t, prove(l, current))

			flipProductBit(t, l)
			for _, err := range []error{prove(l, current), l.Ready(), l.Tick(t.Context())} {
				if !errors.Is(err, ErrHalted) || !strings.Contains(err.Error(), "the memory is damaged") {
					t.Errorf("with a flipped bit: %v", err)
				}
			}
		})
	}
}
