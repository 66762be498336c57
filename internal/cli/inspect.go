package cli

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/fileio"
	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/pki/certtext"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

type inspectResult struct {
	Log         *logResult        `json:"log,omitempty"`
	ID          *proof.CertID     `json:"id,omitempty"`
	Certificate *certtext.Summary `json:"certificate,omitempty"`
	Staples     []stapleResult    `json:"staples,omitempty"`

	leaf *x509.Certificate
}

type logResult struct {
	ID       string `json:"id"`
	URL      string `json:"url"`
	ValidFor string `json:"valid_for"`
}

type stapleResult struct {
	Log           string    `json:"log_hint"`
	Bytes         int       `json:"bytes"`
	PresenceBytes int       `json:"presence_bytes"`
	HeadSize      uint64    `json:"head_size"`
	HeadTime      time.Time `json:"head_time"`
	Verdict       string    `json:"verdict"`
	Reason        string    `json:"reason,omitempty"`
}

const (
	verdictValid     = "valid"
	verdictInvalid   = "invalid"
	verdictUnchecked = "not checked"
)

func (r inspectResult) text() (s string) {
	if r.Log != nil {
		return "log\n" + field("id", r.Log.ID) + field("url", r.Log.URL) + field("valid for", r.Log.ValidFor)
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
			field("size", fmt.Sprintf("%d bytes, of which %d are the proof of presence", st.Bytes, st.PresenceBytes)) +
			field("head", fmt.Sprintf("size %d, signed at %s", st.HeadSize, stamp(st.HeadTime))) +
			field("verdict", st.Verdict)
	}
	if len(r.Staples) == 0 {
		s += "no staple\n"
	}
	return s
}

func (a *app) inspectCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "inspect FILE",
		Short: "Describe a chain and its staples, a bare staple or a log.json, offline",
		Long: `Describe a chain and its staples, a bare staple or a log.json, offline.

With --log, the staples of those logs are checked, and exit status 1 means that
one is invalid. The chain itself is not validated.`,
		Example: "  ctstaple inspect --log log.json stapled.pem",
		Args:    oneArg("the file"),
		RunE:    func(_ *cobra.Command, args []string) error { return a.inspect(args[0]) },
	}
}

func (a *app) inspect(path string) error {
	logs, err := a.logs()
	if err != nil && !errors.Is(err, errNoLog) {
		return err
	}
	r, staples, err := a.inspectFile(path)
	if err != nil {
		return err
	}
	verdicts := make(map[string]bool)
	for _, encoded := range staples {
		staple, err := x509ext.Parse(encoded)
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		st := stapleResult{
			Log: staple.Head.Log.String(), Bytes: len(encoded), PresenceBytes: len(staple.Presence),
			HeadSize: staple.Head.Size, HeadTime: staple.Head.Time,
		}
		st.Verdict, st.Reason = r.judge(staple, logs)
		r.Staples, verdicts[st.Verdict] = append(r.Staples, st), true
	}
	if err := a.print(r); err != nil {
		return err
	}
	if verdicts[verdictInvalid] {
		return errNo
	} else if len(logs) > 0 && len(staples) > 0 && !verdicts[verdictValid] {
		return errors.New("no staple could be checked")
	}
	return nil
}

func (a *app) inspectFile(path string) (r inspectResult, staples [][]byte, err error) {
	var data []byte
	if path == "-" {
		data, err = fileio.ReadAll(a.stdin, certfile.MaxSize)
	} else {
		data, err = fileio.ReadFile(path, certfile.MaxSize)
	}
	if err != nil {
		return r, nil, err
	}
	if _, err := x509ext.Parse(data); err == nil {
		return r, [][]byte{data}, nil
	}
	file, err := certfile.Parse(path, data, a.fileOptions(path))
	if err != nil && fileio.IsJSON(data) {
		log, err := proof.ParseLog(data)
		if err != nil {
			return r, nil, fmt.Errorf("%s: %w", path, err)
		}
		return inspectResult{Log: &logResult{log.ID().String(), log.URL(), log.ValidFor().String()}}, nil, nil
	} else if err != nil {
		return r, nil, err
	}
	return inspectChain(file)
}

func inspectChain(file *certfile.File) (r inspectResult, staples [][]byte, err error) {
	certs, err := file.Chain()
	if err != nil {
		return r, nil, err
	}
	summary := certtext.Summarize(certs[0])
	r = inspectResult{Certificate: &summary, leaf: certs[0]}
	if issuer := chain.Chain(certs).Issuer(); chain.Signs(issuer, r.leaf) || chain.SelfSigned(r.leaf) {
		id, err := proof.NewCertID(r.leaf, issuer)
		if err != nil {
			return r, nil, err
		}
		r.ID = &id
	}
	all, err := file.Certificates()
	for _, cert := range all {
		found, damaged := x509ext.FromCertificate(cert.Raw)
		staples, err = append(staples, found...), errors.Join(err, damaged)
	}
	return r, staples, err
}

func (r inspectResult) judge(staple x509ext.Staple, logs []*proof.Log) (verdict, reason string) {
	i := slices.IndexFunc(logs, func(l *proof.Log) bool { return l.ID().Hint() == staple.Head.Log })
	if i < 0 {
		return verdictUnchecked, "pass this log's log.json with --log"
	}
	head, err := logs[i].VerifyHead(staple.Head)
	if err == nil {
		err = head.CheckFresh(time.Now(), 0, proof.ClockTolerance)
	}
	if err == nil && r.ID == nil {
		return verdictUnchecked, "the head is signed and fresh, but the proofs need the certificate and its issuer"
	}
	if err == nil {
		err = head.VerifyCurrency(*r.ID, staple.Currency)
	}
	if err == nil && staple.Presence != nil {
		var record proof.Record
		if record, err = head.VerifyPresence(r.leaf, *r.ID, staple.Presence); err == nil && record.Status != proof.Current {
			err = fmt.Errorf("the proof of presence shows the certificate as %v", record.Status)
		}
	}
	if err != nil {
		return verdictInvalid, err.Error()
	}
	return verdictValid, "until " + stamp(head.Expiry(0))
}
