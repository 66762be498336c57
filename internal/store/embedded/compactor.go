package embedded

import (
	"sync"

	"github.com/cockroachdb/pebble/v2"
)

// A compactor runs a database's compactions one at a time, as Pebble's own scheduler does, but none
// before start. Pebble's Open waits for any that it has begun, and one can take seconds.
//
// It implements pebble.CompactionScheduler.
type compactor struct {
	db      pebble.DBForCompaction
	wanted  chan struct{} // holds a value if a compaction may be waiting
	stop    chan struct{}
	running sync.WaitGroup
}

func newCompactor() *compactor {
	return &compactor{wanted: make(chan struct{}, 1), stop: make(chan struct{})}
}

// start must follow a successful Open. Closing the database stops the compactor.
func (c *compactor) start() { c.running.Go(c.run) }

func (c *compactor) run() {
	for c.await(c.wanted) {
		for done := make(grant, 1); c.db.Schedule(done); {
			if !c.await(done) {
				return
			}
		}
	}
}

// await returns false if the database is closed first.
func (c *compactor) await(event <-chan struct{}) bool {
	select {
	case <-event:
		return true
	case <-c.stop:
		return false
	}
}

func (c *compactor) Register(_ int, db pebble.DBForCompaction) { c.db = db }

func (c *compactor) Unregister() {
	close(c.stop)
	c.running.Wait()
}

// TrySchedule always refuses, and wakes c.run to start the compaction. Pebble does not ask again
// until Schedule has found none.
func (c *compactor) TrySchedule() (bool, pebble.CompactionGrantHandle) {
	select {
	case c.wanted <- struct{}{}:
	default:
	}
	return false, nil
}

func (*compactor) UpdateGetAllowedWithoutPermission() {}

// A grant gets a value when its compaction ends. It implements pebble.CompactionGrantHandle.
type grant chan struct{}

func (g grant) Done() { g <- struct{}{} }

func (grant) Started()                                          {}
func (grant) MeasureCPU(pebble.CompactionGoroutineKind)         {}
func (grant) CumulativeStats(pebble.CompactionGrantHandleStats) {}
