package state

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/evidence"
)

// version is that of everything in a Folder: the checkpoint, the leaves and the objects.
const version = 1

// Prefixes of the keys of objects.
const (
	PrefixRaised = "raised/" // when an alert was raised; package alert's
	PrefixOutbox = "outbox/" // an alert that some sink has yet to take; package alert's
	PrefixRecord = "record/" // the last that was seen of a watched certificate; package watch's
)

// A Checkpoint is how far an audit has come. Each of its sections is changed by one part only,
// which takes a pointer to it, and is saved by the next [Folder.Commit].
type Checkpoint struct {
	Version int `json:"version"`

	Position // package follow's
	Replay   // package judge's

	Queued       uint64      `json:"queued"`                 // alerts, ever; package alert's
	Gossip       []Statement `json:"claims,omitempty"`       // yet to be judged; package judge's
	FailingSince time.Time   `json:"failing_since,omitzero"` // zero while polls succeed; package judge's

	// The first release does not know these three, and loses no alert by dropping them.
	Watched     Watched           `json:"watched,omitzero"`       // package watch's
	Outages     []string          `json:"outages,omitempty"`      // the keys of alerts that await an all-clear; package judge's
	ResumeAfter map[string]string `json:"resume_after,omitempty"` // by sink, where its last round stopped; package alert's
}

// A Position is the log's latest head, and how many of the leaves under it are stored.
type Position struct {
	Head   []byte   `json:"head,omitempty"`
	Stored uint64   `json:"held"`
	Path   [][]byte `json:"path,omitempty"` // the audit path of the last stored leaf, under Head
}

// A Replay is how many of the stored leaves have passed the replay.
type Replay struct {
	Applied uint64 `json:"applied"`          // fewer than are stored only if Halted
	Halted  string `json:"halted,omitempty"` // the fault that the replay cannot pass
}

// Watched says that the records are up to date with the first replayed entries, for some patterns.
type Watched struct {
	Patterns string `json:"patterns"` // a hash of them
	Entries  uint64 `json:"entries"`
}

// A Statement is a head, a witness or an SCT that came by gossip and that the log really made. It
// is kept as half of an evidence file, which the log's history may complete. With no Kind, it is
// just the head Other.
type Statement struct {
	evidence.File
	Received time.Time `json:"received"`
}

// parseCheckpoint reads a stored checkpoint. It is the only place that checks the version.
func parseCheckpoint(data []byte) (Checkpoint, error) {
	var c Checkpoint
	err := json.Unmarshal(data, &c)
	switch {
	case c.Version > version:
		return Checkpoint{}, fmt.Errorf("the state has version %d and this release reads version %d: upgrade ctstaple", c.Version, version)
	case err != nil || c.Version != version || c.Applied > c.Stored:
		return Checkpoint{}, errors.New("it is not a monitor's state")
	}
	return c, nil
}
