package crlwatch

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	fetches *prometheus.CounterVec
	revoked prometheus.Counter
}

const prefix = "crl_" // after the caller's own

func newMetrics(registry prometheus.Registerer) metrics {
	factory := promauto.With(registry)
	return metrics{
		fetches: factory.NewCounterVec(prometheus.CounterOpts{Name: prefix + "fetches_total", Help: "Fetches of CRLs, by result."}, []string{"result"}),
		revoked: factory.NewCounter(prometheus.CounterOpts{Name: prefix + "revocations_total", Help: "Current certificates that a CRL revoked."}),
	}
}

func newHealthCollector(life context.Context, reporter *Reporter) *healthCollector {
	return &healthCollector{
		life:         life,
		reporter:     reporter,
		certificates: prometheus.NewDesc(prefix+"certificates", "Current certificates that CRLs cover, and the others by why not.", []string{"coverage"}, nil),
		urls:         prometheus.NewDesc(prefix+"urls", "CRL URLs followed, by how their last fetch went.", []string{"state"}, nil),
		unapplied:    prometheus.NewDesc(prefix+"unapplied_lists", "CRLs that a known CA signed and that are not applied, by why.", []string{"reason"}, nil),
		lists:        prometheus.NewDesc(prefix+"lists", "CRLs held.", nil, nil),
		serials:      prometheus.NewDesc(prefix+"serials", "Revoked serial numbers held.", nil, nil),
		oldest:       prometheus.NewDesc(prefix+"oldest_check_timestamp_seconds", "The earliest of the followed URLs' last good fetches.", nil, nil),
	}
}

// healthCollector works out Health once for each scrape.
type healthCollector struct {
	life     context.Context
	reporter *Reporter

	certificates, urls, unapplied, lists, serials, oldest *prometheus.Desc
}

func (c *healthCollector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{c.certificates, c.urls, c.unapplied, c.lists, c.serials, c.oldest} {
		out <- desc
	}
}

func (c *healthCollector) Collect(out chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(c.life, 2*time.Second)
	defer cancel()
	health, err := c.reporter.Health(ctx)
	if err != nil {
		return // an error would fail the whole scrape, just when the log's other metrics matter most
	}
	gauge := func(desc *prometheus.Desc, value int64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value), labels...)
	}
	gauge(c.certificates, int64(health.Covered), "covered")
	for reason, n := range health.Uncovered {
		gauge(c.certificates, int64(n), reason)
	}
	gauge(c.urls, int64(health.URLs-health.FailingURLs), "ok")
	gauge(c.urls, int64(health.FailingURLs), "failing")
	for reason, n := range health.UnappliedCounts {
		gauge(c.unapplied, int64(n), reason)
	}
	gauge(c.lists, int64(health.Lists))
	gauge(c.serials, int64(health.Serials))
	if !health.OldestCheck.IsZero() {
		gauge(c.oldest, health.OldestCheck.Unix())
	}
}
