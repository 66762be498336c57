package caddyplugin

import (
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ctstaple/ctstaple/stapler"
)

// committeeMetrics are those of each committee and of each of its members.
type committeeMetrics struct {
	up, timeLeft, uncosigned, vetoed *prometheus.Desc
	memberUp, failures, vetoes       *prometheus.Desc
}

func newCommitteeMetrics() committeeMetrics {
	// Nothing makes the members' names differ, and two equal sets of labels would fail every scrape.
	member := []string{"committee", "member", "cosigner"}
	return committeeMetrics{
		up:         newDesc("committee_up", "Whether enough members answer for a quorum.", "committee"),
		timeLeft:   newDesc("cosignature_time_left_seconds", "Time until the committee's oldest cosigned staple expires; negative once it has.", "committee"),
		uncosigned: newDesc("uncosigned_certificates", "Stapled certificates with no valid cosignature of the committee.", "committee"),
		vetoed:     newDesc("vetoed_certificates", "Certificates that at least one member refuses to cosign.", "committee"),
		memberUp:   newDesc("cosigner_up", "Whether the last request to the member succeeded.", member...),
		failures:   newDesc("cosigner_failures_total", "Failed requests to the member.", member...),
		vetoes:     newDesc("vetoes_total", "Vetoes by the member. One that it repeats counts once.", member...),
	}
}

func (m committeeMetrics) descs() []*prometheus.Desc {
	return []*prometheus.Desc{m.up, m.timeLeft, m.uncosigned, m.vetoed, m.memberUp, m.failures, m.vetoes}
}

func (m committeeMetrics) collect(out sink, committees []stapler.CommitteeStatus, certs []stapler.Status) {
	for i, committee := range committees {
		name := committeeName(committee.Committee)
		out.up(m.up, committee.Err, name)
		m.collectCertificates(out, name, i, certs)

		for place, member := range committee.Members {
			labels := []string{name, strconv.Itoa(place + 1), member.Member.Name()}
			out.up(m.memberUp, member.Err, labels...)
			out.counter(m.failures, member.Failures, labels...)
			out.counter(m.vetoes, member.Vetoes, labels...)
		}
	}
}

func (m committeeMetrics) collectCertificates(out sink, name string, committee int, certs []stapler.Status) {
	var uncosigned, vetoed float64
	var soonest time.Time
	for _, cert := range certs {
		c := cert.Cosignatures[committee]
		if cert.State == stapler.Stapled && time.Now().After(c.Expiry) {
			uncosigned++
		}
		if len(c.Vetoes) > 0 {
			vetoed++
		}
		if !c.Expiry.IsZero() && (soonest.IsZero() || c.Expiry.Before(soonest)) {
			soonest = c.Expiry
		}
	}

	out.gauge(m.uncosigned, uncosigned, name)
	out.gauge(m.vetoed, vetoed, name)
	if !soonest.IsZero() {
		out.gauge(m.timeLeft, time.Until(soonest).Seconds(), name)
	}
}
