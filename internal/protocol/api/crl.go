package api

import (
	"bytes"
	"context"
	"io"
	"mime/multipart"
	"net/http"
	"net/url"
	"time"

	"github.com/ctstaple/ctstaple/proof"
)

// Routes about CRLs. Nothing that they answer is signed.
const (
	PathCRL       = "/ctstaple/v1/crl"
	PathCoverage  = "/ctstaple/v1/crl-coverage"
	PathCRLHealth = "/ctstaple/v1/crl-health"
)

// The parts of a CRL sent as a form: each certificate of its issuer's chain in DER, and then the list.
const (
	PartIssuer = "issuer"
	PartCRL    = "crl"
)

// MaxUnapplied bounds the unapplied lists that one answer describes.
const MaxUnapplied = 50

// PushTimeout bounds the sending of a CRL, and the log's work on it.
const PushTimeout = 20 * time.Minute

// Why a certificate is not covered.
const (
	GapNoURL      = "no_url"      // it names no HTTP distribution point, and no list was pushed
	GapNotFetched = "not_fetched" // no usable list has come from its URLs
	GapStale      = "stale"
	GapUnusable   = "unusable"    // the issuer's lists are for other certificates, or incomplete
	GapNotApplied = "not_applied" // the issuer has signed a list that the log has not applied
)

// Why a list that a known CA signed is not applied.
const (
	UnappliedNeedsUpgrade = "needs_upgrade"
	UnappliedUnusable     = "unusable"
	UnappliedEarly        = "not_yet_valid"
	UnappliedNoRoom       = "no_room"
	UnappliedOlder        = "older"     // leaves coverage as it is
	UnappliedOtherKey     = "other_key" // likewise
)

// CRL describes a list.
type CRL struct {
	SHA256     string    `json:"sha256"`
	Issuer     string    `json:"issuer"`
	Number     string    `json:"number,omitempty"`
	ThisUpdate time.Time `json:"this_update"`
	NextUpdate time.Time `json:"next_update,omitzero"`
	Entries    int       `json:"entries"`
}

// UnappliedCRL is a list that a known CA signed, and that the log has not applied in full.
type UnappliedCRL struct {
	CRL
	Reason string `json:"reason"`
	Why    string `json:"why"`
}

// CRLReceipt answers a push. Of several lists, it describes the first and counts for all.
type CRLReceipt struct {
	CRL
	Lists   int  `json:"lists"`
	Older   int  `json:"older,omitempty"` // of those, how many were passed over for later ones
	Revoked int  `json:"revoked"`         // certificates that were current until now
	Stale   bool `json:"stale"`
}

// CoveringCRL is a list that would name a certificate of a chain if that were revoked.
type CoveringCRL struct {
	CRL
	Position int       `json:"position"`         // in the chain; 0 is the certificate itself
	URL      string    `json:"url,omitempty"`    // empty if the list was pushed
	Checked  time.Time `json:"checked,omitzero"` // when the URL last gave a good answer
}

// Coverage is what the log knows of one certificate's CRLs.
type Coverage struct {
	Covered bool          `json:"covered"`
	CRLs    []CoveringCRL `json:"crls,omitempty"`
	Gap     string        `json:"gap,omitempty"`
	Why     string        `json:"why,omitempty"`

	Unapplied []UnappliedCRL `json:"unapplied,omitempty"` // of the certificate's issuers
}

// CRLHealth sums up a log's CRLs.
type CRLHealth struct {
	IntervalSeconds float64        `json:"interval_seconds"` // zero if the log fetches none
	Required        bool           `json:"required"`
	Covered         int            `json:"covered"`   // current certificates
	Uncovered       map[string]int `json:"uncovered"` // the others, by gap
	Lists           int            `json:"lists"`
	Serials         int            `json:"serials"`
	URLs            int            `json:"urls"`
	FailingURLs     int            `json:"failing_urls"`
	OldestCheck     time.Time      `json:"oldest_check,omitzero"`

	UnappliedCounts map[string]int `json:"unapplied_counts"`    // by reason
	Unapplied       []UnappliedCRL `json:"unapplied,omitempty"` // the latest MaxUnapplied of them
}

// PushCRL streams a list to the log, with its issuer's chain if there is one.
func (c *Client) PushCRL(ctx context.Context, list io.Reader, issuers [][]byte) (*CRLReceipt, error) {
	// The form is written with an empty last part, and the list is spliced in there, so that it is
	// never in memory whole. Writes to a buffer cannot fail.
	var frame bytes.Buffer
	form := multipart.NewWriter(&frame)
	for _, der := range issuers {
		part, _ := form.CreateFormFile(PartIssuer, "issuer.der")
		_, _ = part.Write(der)
	}
	_, _ = form.CreateFormFile(PartCRL, "list.crl")
	opening := frame.Len()
	_ = form.Close()
	body := io.MultiReader(bytes.NewReader(frame.Next(opening)), list, &frame)

	ctx, cancel := context.WithTimeout(ctx, PushTimeout)
	defer cancel()
	r, err := c.open(ctx, http.MethodPost, PathCRL, nil, form.FormDataContentType(), body)
	if err != nil {
		return nil, err
	}
	data, err := c.readAnswer(PathCRL, r)
	if err != nil {
		return nil, err
	}
	out, err := decode[CRLReceipt](c.URL+PathCRL, data)
	if err != nil {
		return nil, err
	}
	out.makePrintable()
	return out, nil
}

// Coverage fetches what the log says of a logged certificate's CRLs.
func (c *Client) Coverage(ctx context.Context, id proof.CertID) (*Coverage, error) {
	out, err := get[Coverage](ctx, c, PathCoverage, url.Values{"id": {id.String()}})
	if err != nil {
		return nil, err
	}
	out.Gap = printable(out.Gap)
	out.Why = printable(out.Why)
	for i := range out.CRLs {
		out.CRLs[i].makePrintable()
		out.CRLs[i].URL = printable(out.CRLs[i].URL)
	}
	for i := range out.Unapplied {
		out.Unapplied[i].makePrintable()
		out.Unapplied[i].Reason = printable(out.Unapplied[i].Reason)
		out.Unapplied[i].Why = printable(out.Unapplied[i].Why)
	}
	return out, nil
}

// CRLHealth fetches the summary of the log's CRLs.
func (c *Client) CRLHealth(ctx context.Context) (*CRLHealth, error) {
	return get[CRLHealth](ctx, c, PathCRLHealth, nil)
}

func (d *CRL) makePrintable() {
	d.SHA256 = printable(d.SHA256)
	d.Issuer = printable(d.Issuer)
	d.Number = printable(d.Number)
}
