package page

import (
	"fmt"
	"strings"
	"time"
)

// A chart is the number of entries over time, in a box of 100 by 100.
type chart struct {
	Points string
	Since  string
}

// newChart covers the shortest of a few spans that holds the log's whole life, or else a year.
func newChart(sizeAt func(time.Time) uint64, now time.Time) *chart {
	const day = 24 * time.Hour
	total := sizeAt(now.Add(time.Hour)) // a head can be a little ahead of the clock
	if total == 0 {
		return nil
	}
	c, span := new(chart), time.Duration(0)
	for _, s := range []struct {
		span time.Duration
		name string
	}{{time.Hour, "an hour"}, {day, "a day"}, {7 * day, "a week"}, {30 * day, "30 days"}, {90 * day, "90 days"}, {365 * day, "a year"}} {
		if span, c.Since = s.span, s.name; sizeAt(now.Add(-span)) == 0 {
			break
		}
	}
	var points strings.Builder
	for x := range 100 {
		fmt.Fprintf(&points, "%d,%.1f ", x, 100-100*float64(sizeAt(now.Add(-span/100*time.Duration(100-x))))/float64(total))
	}
	c.Points = points.String() + "100,0"
	return c
}
