package server

import (
	"runtime"

	"github.com/ctstaple/ctstaple/internal/serving"
)

// lanes gives each kind of work its own lane, so that a flood of one leaves room for staples.
type lanes struct {
	light, staples, submissions, revocations, presented, bulk, absence, blobs, uploads, reports, followers *serving.Lane

	hashTiles, dataTiles *serving.Lane // issuers go with the hashes
}

func newLanes() lanes {
	cores := runtime.GOMAXPROCS(0)
	return lanes{
		light:       serving.NewLane(4096, cores),
		staples:     serving.NewLane(4096, cores),
		submissions: serving.NewLane(8192, cores),
		revocations: serving.NewLane(256, max(1, cores/2)),
		presented:   serving.NewLane(64, 1),
		bulk:        serving.NewLane(32, max(1, cores/2)),
		absence:     serving.NewLane(16, max(1, cores/8)), // each takes two cores
		blobs:       serving.NewLane(16, 1),
		uploads:     serving.NewLane(64, 1),
		reports:     serving.NewLane(64, 1),
		followers:   serving.NewLane(8192, cores), // most of them only wait
		hashTiles:   serving.NewLane(256, max(1, cores/2)),
		dataTiles:   serving.NewLane(32, max(1, cores/2)),
	}
}
