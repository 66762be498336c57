package cli

import (
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/certproof"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

type inspectCommand struct {
	in  *input
	out *output
}

func newInspectCommand(in *input, out *output) *cobra.Command {
	c := &inspectCommand{in: in, out: out}
	cmd := &cobra.Command{
		Use:   "inspect FILE",
		Short: "Describe a chain and its staples, a log.json or a committee.json, offline",
		Long: `Describe a chain and its staples, a bare staple, a log.json, a committee.json or a
cosigner.json, offline.

With --log, the staples of those logs are checked, and exit status 1 means that
one is invalid. The chain itself is not validated. With --committee, exit status 1
also means that it has cosigned none of its log's staples.`,
		Example: "  ctstaple inspect --log log.json stapled.pem",
		Args:    oneArg("the file"),
		RunE:    c.run,
	}
	in.addCommitteeFlag(cmd, "check its cosignatures, and show who signed")
	return cmd
}

func (c *inspectCommand) run(_ *cobra.Command, args []string) error {
	path := args[0]
	logs, err := c.in.logs()
	if err != nil && !errors.Is(err, errNoLog) {
		return err
	}
	committees, err := c.in.committees()
	if err != nil {
		return err
	}
	file, err := c.read(path)
	if err != nil {
		return err
	}

	r := inspectResult{ID: file.id}
	if file.log != nil {
		r.Log = new(newLogResult(file.log))
	}
	if file.committee != nil {
		r.Committee = new(newCommitteeResult(file.committee))
	}
	if file.cosigner != nil {
		r.Cosigner = new(newCosignerResult(file.cosigner))
	}
	if file.leaf != nil {
		r.Certificate = new(certtext.Summarize(file.leaf))
	}
	verdicts := make(map[string]bool)
	for _, encoded := range file.staples {
		staple, err := x509ext.Parse(encoded)
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		result := stapleResult{
			Log: staple.Head.Log.String(), Bytes: len(encoded), PresenceBytes: len(staple.Presence),
			HeadSize: staple.Head.Size, HeadTime: staple.Head.Time,
		}
		log := logWithHint(logs, staple.Head.Log)
		var head *proof.Head
		head, result.Verdict, result.Reason = file.judge(staple, log)
		file.judgeCosignatures(&result, staple, head, committeesOf(log, committees))
		verdicts[result.Verdict] = true
		r.Staples = append(r.Staples, result)
	}

	if err := c.out.answer(r, !verdicts[verdictInvalid] && !lacksCosignature(r.Staples)); err != nil {
		return err
	}
	if len(logs) > 0 && len(file.staples) > 0 && !verdicts[verdictValid] {
		return errors.New("no staple could be checked")
	}
	return nil
}

// An inspectedFile is a public identity, a bare staple, or a chain with any staples.
type inspectedFile struct {
	log       *proof.Log
	committee *proof.Committee
	cosigner  *proof.Cosigner
	leaf      *x509.Certificate
	id        *proof.CertID // nil unless the file has the leaf and its issuer
	staples   [][]byte
}

func (c *inspectCommand) read(path string) (*inspectedFile, error) {
	data, err := c.in.readBytes(path, certfile.MaxSize)
	if err != nil {
		return nil, err
	}
	if _, err := x509ext.Parse(data); err == nil {
		return &inspectedFile{staples: [][]byte{data}}, nil
	}

	// JSON may hold PEM, so it is an identity only if it has no certificate or key.
	file, err := certfile.Parse(path, data, c.in.fileOptions(path))
	if err == nil {
		return inspectChain(file)
	}
	if !fileio.IsJSON(data) {
		return nil, err
	}
	identity, err := inspectIdentity(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return identity, nil
}

func inspectChain(file *certfile.File) (*inspectedFile, error) {
	certs, err := file.Chain()
	if err != nil {
		return nil, err
	}
	f := &inspectedFile{leaf: certs[0]}
	if issuer := chain.Chain(certs).Issuer(); chain.Signs(issuer, f.leaf) || chain.SelfSigned(f.leaf) {
		id, err := proof.NewCertID(f.leaf, issuer)
		if err != nil {
			return nil, err
		}
		f.id = &id
	}

	withCarriers, err := file.Certificates()
	for _, cert := range withCarriers {
		staples, damage := x509ext.FromCertificate(cert.Raw)
		f.staples = append(f.staples, staples...)
		err = errors.Join(err, damage)
	}
	return f, err
}

// judge checks one staple as far as the file allows, and returns its head if it is valid. The log may be nil.
func (f *inspectedFile) judge(staple x509ext.Staple, log *proof.Log) (valid *proof.Head, verdict, reason string) {
	if log == nil {
		return nil, verdictUnchecked, "pass this log's log.json with --log"
	}
	head, err := log.VerifyHead(staple.Head)
	if err != nil {
		return nil, verdictInvalid, err.Error()
	}
	if err := head.CheckFresh(time.Now(), 0, proof.ClockTolerance); err != nil {
		return nil, verdictInvalid, err.Error()
	}

	if f.id == nil {
		return nil, verdictUnchecked, "the head is signed and fresh, but the proofs need the certificate and its issuer"
	}
	if err := f.verifyProofs(head, staple); err != nil {
		return nil, verdictInvalid, err.Error()
	}
	return head, verdictValid, "until " + stamp(head.Expiry(0))
}

// verifyProofs checks the proof of currency alone first, so that its failure is the one reported
// if both proofs are bad.
func (f *inspectedFile) verifyProofs(head *proof.Head, staple x509ext.Staple) error {
	compact := certproof.Offered{Currency: staple.Currency[:], Compact: true}
	if _, err := certproof.Verify(head, f.leaf, *f.id, compact); err != nil {
		return err
	}
	if staple.Presence == nil {
		return nil
	}

	full := certproof.Offered{Currency: staple.Currency[:], Presence: staple.Presence}
	verified, err := certproof.Verify(head, f.leaf, *f.id, full)
	if err != nil {
		return err
	}
	if verified.Status != proof.Current {
		return fmt.Errorf("the proof of presence shows the certificate as %v", verified.Status)
	}
	return nil
}

type inspectResult struct {
	Log         *logResult        `json:"log,omitempty"`
	Committee   *committeeResult  `json:"committee,omitempty"`
	Cosigner    *cosignerResult   `json:"cosigner,omitempty"`
	ID          *proof.CertID     `json:"id,omitempty"`
	Certificate *certtext.Summary `json:"certificate,omitempty"`
	Staples     []stapleResult    `json:"staples,omitempty"`
}

type logResult struct {
	ID       string `json:"id"`
	URL      string `json:"url"`
	ValidFor string `json:"valid_for"`
}

func newLogResult(log *proof.Log) logResult {
	return logResult{ID: log.ID().String(), URL: log.URL(), ValidFor: log.ValidFor().String()}
}

func (r logResult) fields() string {
	return field("id", r.ID) + field("url", r.URL) + field("valid for", r.ValidFor)
}

type stapleResult struct {
	Log           string    `json:"log_hint"`
	Bytes         int       `json:"bytes"`
	PresenceBytes int       `json:"presence_bytes"`
	HeadSize      uint64    `json:"head_size"`
	HeadTime      time.Time `json:"head_time"`
	Verdict       string    `json:"verdict"`
	Reason        string    `json:"reason,omitempty"`

	Cosignatures []cosignedResult `json:"cosignatures,omitempty"`
}

const (
	verdictValid      = "valid"
	verdictInvalid    = "invalid"
	verdictUnchecked  = "not checked"
	verdictUncosigned = "not cosigned"
)

func (r inspectResult) text() (s string) {
	switch {
	case r.Log != nil:
		return "log\n" + r.Log.fields()
	case r.Committee != nil:
		return "committee\n" + r.Committee.fields()
	case r.Cosigner != nil:
		return "cosigner\n" + r.Cosigner.fields()
	}
	if r.Certificate != nil {
		id := "unknown, because the issuer is not in the file"
		if r.ID != nil {
			id = r.ID.String()
		}
		s = "certificate\n" + field("id", id) + summaryFields(*r.Certificate)
	}
	for _, st := range r.Staples {
		if st.Reason != "" {
			st.Verdict += ": " + st.Reason
		}
		s += "staple\n" + field("log", st.Log) +
			stapleSizeField(st.Bytes, st.PresenceBytes) +
			field("head", fmt.Sprintf("size %d, signed at %s", st.HeadSize, stamp(st.HeadTime))) +
			cosignedFields(st.Cosignatures) +
			field("verdict", st.Verdict)
	}
	if len(r.Staples) == 0 {
		s += "no staple\n"
	}
	return s
}
