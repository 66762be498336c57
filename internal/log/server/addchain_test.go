package server

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
)

func TestUsualSubmissionsAreScanned(t *testing.T) {
	for _, body := range []string{`{"chain":["YQ==","YmM="]}`, "{\n  \"chain\": [ \"YQ==\", \"YmM=\" ]\r\n}\n"} {
		ders, ok := scanChain([]byte(body))
		if !ok || string(bytes.Join(ders, []byte("|"))) != "a|bc" {
			t.Errorf("%s: got %q, %v", body, ders, ok)
		}
	}
}

// FuzzScanChain holds whatever scanChain accepts to the reading of encoding/json.
func FuzzScanChain(f *testing.F) {
	for _, body := range []string{
		`{"chain":["YQ==","YmM="]}`, `{"chain":[""]}`, `{"chain":[]}`, `{"chain":["YQ==",]}`, `{"chain":["YQ==" "YQ=="]}`,
		`{"chain":["YQ=="]}x`, `{"chain":["YQ=="]`, `{"chain":["YQ==`, `{"chain":["YQ=="],"chain":["YmM="]}`, `{"chain":["YQ"]}`,
		`{"chain":["\/w=="]}`, `{"chain":["YQ==\",\"YQ=="]}`, "{\"chain\":[\"YQ\n==\"]}", "{\"chain\":[\"YQ==\r\"]}", "\v{\"chain\":[\"YQ==\"]}",
		`{"chain":[` + strings.Repeat(`"YQ==",`, 20) + `"YQ=="]}`,
	} {
		f.Add([]byte(body))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		got, ok := scanChain(body)
		if !ok {
			return
		}
		var want api.AddChain
		if err := json.Unmarshal(body, &want); err != nil || !slices.EqualFunc(got, want.Chain, bytes.Equal) {
			t.Errorf("scanned %q, but encoding/json gives %q, %v", got, want.Chain, err)
		}
	})
}
