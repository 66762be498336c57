package caddyplugin

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ctstaple/ctstaple/stapler"
)

// A collector reports the worst staple of each log, not every staple: a server may have many
// thousands of certificates, and the admin API lists them.
type collector struct {
	stapler                                   *stapler.Stapler
	certificates, age, timeLeft, up, failures *prometheus.Desc
	committees                                committeeMetrics
}

func newCollector(s *stapler.Stapler) *collector {
	return &collector{
		stapler:      s,
		committees:   newCommitteeMetrics(),
		certificates: newDesc("certificates", "Certificates in each state.", "state"),
		age:          newDesc("staple_age_seconds", "Age of the log's oldest staple.", "log", "log_id"),
		timeLeft:     newDesc("staple_time_left_seconds", "Time until the log's oldest staple expires; negative once it has.", "log", "log_id"),
		up:           newDesc("log_up", "Whether the last attempt to fetch from the log succeeded.", "log", "log_id"),
		failures:     newDesc("fetch_failures_total", "Failed attempts to fetch from the log.", "log", "log_id"),
	}
}

// Describe implements prometheus.Collector.
func (c *collector) Describe(descs chan<- *prometheus.Desc) {
	for _, desc := range append(c.committees.descs(), c.certificates, c.age, c.timeLeft, c.up, c.failures) {
		descs <- desc
	}
}

// Collect implements prometheus.Collector.
func (c *collector) Collect(metrics chan<- prometheus.Metric) {
	out := sink(metrics)
	certs := c.stapler.Certificates()
	counts := make(map[stapler.State]float64)
	for _, cert := range certs {
		counts[cert.State]++
	}
	for state := stapler.Pending; state <= stapler.Excluded; state++ {
		out.gauge(c.certificates, counts[state], state.String())
	}

	for i, log := range c.stapler.Logs() {
		labels := []string{log.Log.URL(), log.Log.ID().Hint().String()}
		out.counter(c.failures, log.Failures, labels...)
		out.up(c.up, log.Err, labels...)
		if staple := oldest(certs, i); !staple.Signed.IsZero() {
			out.gauge(c.age, time.Since(staple.Signed).Seconds(), labels...)
			out.gauge(c.timeLeft, time.Until(staple.Expiry).Seconds(), labels...)
		}
	}
	c.committees.collect(out, c.stapler.Committees(), certs)
}

// oldest returns the oldest staple that a log has given, or the zero Staple.
func oldest(certs []stapler.Status, log int) (found stapler.Staple) {
	for _, cert := range certs {
		if s := cert.Staples[log]; !s.Signed.IsZero() && (found.Signed.IsZero() || s.Signed.Before(found.Signed)) {
			found = s
		}
	}
	return found
}

func newDesc(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("caddy_ctstaple_"+name, help, labels, nil)
}

// A sink takes the samples of one scrape.
type sink chan<- prometheus.Metric

func (s sink) gauge(desc *prometheus.Desc, value float64, labels ...string) {
	s <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
}

func (s sink) counter(desc *prometheus.Desc, value uint64, labels ...string) {
	s <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(value), labels...)
}

// up gives 1 if there is no failure, and otherwise 0.
func (s sink) up(desc *prometheus.Desc, failure error, labels ...string) {
	if failure == nil {
		s.gauge(desc, 1, labels...)
	} else {
		s.gauge(desc, 0, labels...)
	}
}
