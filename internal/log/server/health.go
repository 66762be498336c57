package server

import (
	"errors"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
)

func troubleOf(log *ctlog.Log) string {
	switch err := log.Ready(); {
	case err == nil:
		return ""
	case errors.Is(err, ctlog.ErrHalted):
		return "halted; the log's own logs say why"
	}
	return "not signing for now; the log's own logs say why"
}

func registerGauges(cfg Config) {
	metrics := promauto.With(cfg.Metrics)
	gauge := func(name, help string, labels prometheus.Labels, value func(ctlog.Stats) int64) {
		metrics.NewGaugeFunc(prometheus.GaugeOpts{Name: "ctstaple_log_" + name, Help: help, ConstLabels: labels},
			func() float64 { return float64(value(cfg.Log.Stats())) })
	}
	const byStatus = "Certificates by status."
	gauge("certificates", byStatus, prometheus.Labels{"status": "current"}, func(st ctlog.Stats) int64 { return int64(st.Current) })
	gauge("certificates", byStatus, prometheus.Labels{"status": "revoked"}, func(st ctlog.Stats) int64 { return int64(st.Revoked) })
	gauge("certificates", byStatus, prometheus.Labels{"status": "expired"}, func(st ctlog.Stats) int64 { return int64(st.Expired) })
	gauge("entries", "Entries under the latest head.", nil, func(st ctlog.Stats) int64 { return int64(st.Size) })
	gauge("checked_entries", "How many of the entries that the log started with it has checked since.", nil, func(st ctlog.Stats) int64 { return int64(st.Checked) })
	gauge("head_timestamp_seconds", "When the latest head was signed.", nil, func(st ctlog.Stats) int64 { return st.HeadTime.Unix() })
	gauge("queued_writes", "Writes waiting for the sequencer.", nil, func(st ctlog.Stats) int64 { return int64(st.Queued) })
	gauge("roots", "Accepted roots.", nil, func(ctlog.Stats) int64 { return int64(len(cfg.Roots().Certificates())) })
	gauge("ready", "1 if the log is signing heads.", nil, func(ctlog.Stats) int64 { return oneIf(cfg.Log.Ready() == nil) })
	gauge("halted", "1 if the log has stopped signing until an operator acts.", nil, func(ctlog.Stats) int64 {
		return oneIf(errors.Is(cfg.Log.Ready(), ctlog.ErrHalted))
	})
}

func oneIf(b bool) int64 {
	if b {
		return 1
	}
	return 0
}
