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
}

func newCollector(s *stapler.Stapler) *collector {
	desc := func(name, help string, labels ...string) *prometheus.Desc {
		return prometheus.NewDesc("caddy_ctstaple_"+name, help, labels, nil)
	}
	return &collector{
		stapler:      s,
		certificates: desc("certificates", "Certificates in each state.", "state"),
		age:          desc("staple_age_seconds", "Age of the log's oldest staple.", "log", "log_id"),
		timeLeft:     desc("staple_time_left_seconds", "Time until the log's oldest staple expires; negative once it has.", "log", "log_id"),
		up:           desc("log_up", "Whether the last attempt to fetch from the log succeeded.", "log", "log_id"),
		failures:     desc("fetch_failures_total", "Failed attempts to fetch from the log.", "log", "log_id"),
	}
}

// Describe implements prometheus.Collector.
func (c *collector) Describe(descs chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{c.certificates, c.age, c.timeLeft, c.up, c.failures} {
		descs <- desc
	}
}

// Collect implements prometheus.Collector.
func (c *collector) Collect(metrics chan<- prometheus.Metric) {
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		metrics <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}

	certs := c.stapler.Certificates()
	counts := make(map[stapler.State]float64)
	for _, cert := range certs {
		counts[cert.State]++
	}
	for state := stapler.Pending; state <= stapler.Excluded; state++ {
		gauge(c.certificates, counts[state], state.String())
	}

	for i, log := range c.stapler.Logs() {
		labels := []string{log.Log.URL(), log.Log.ID().Hint().String()}
		metrics <- prometheus.MustNewConstMetric(c.failures, prometheus.CounterValue, float64(log.Failures), labels...)
		if log.Err == nil {
			gauge(c.up, 1, labels...)
		} else {
			gauge(c.up, 0, labels...)
		}
		if staple := oldest(certs, i); !staple.Signed.IsZero() {
			gauge(c.age, time.Since(staple.Signed).Seconds(), labels...)
			gauge(c.timeLeft, time.Until(staple.Expiry).Seconds(), labels...)
		}
	}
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
