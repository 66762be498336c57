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

type chartPeriod struct {
	length time.Duration
	name   string
}

// newChart covers the shortest of a few periods that holds the log's whole life, or else a year.
func newChart(sizeAt func(time.Time) uint64, now time.Time) *chart {
	const day = 24 * time.Hour
	total := sizeAt(now.Add(time.Hour)) // a head can be a little ahead of the clock
	if total == 0 {
		return nil
	}

	var period chartPeriod
	for _, period = range []chartPeriod{
		{length: time.Hour, name: "an hour"},
		{length: day, name: "a day"},
		{length: 7 * day, name: "a week"},
		{length: 30 * day, name: "30 days"},
		{length: 90 * day, name: "90 days"},
		{length: 365 * day, name: "a year"},
	} {
		if sizeAt(now.Add(-period.length)) == 0 {
			break
		}
	}

	var points strings.Builder
	for x := range 100 {
		size := sizeAt(now.Add(-period.length / 100 * time.Duration(100-x)))
		fmt.Fprintf(&points, "%d,%.1f ", x, 100-100*float64(size)/float64(total))
	}
	return &chart{Points: points.String() + "100,0", Since: period.name}
}
