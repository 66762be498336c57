// Package store defines the durable storage of a log: its entries, its latest signed head, and
// small named objects such as CRLs. Packages embedded and postgres implement it, and a monitor
// keeps its state in one too.
//
// The head and the entries are the truth, and a log rebuilds everything else from them. No secret
// enters a store. Stored data has a version, and a [Format] lists the steps between versions.
package store

import (
	"bytes"
	"context"
	"errors"
	"time"
)

// ClaimPrefix starts the keys of heads that the log has signed and that the stored history may
// lack. No replica signs until the history contains them all.
const ClaimPrefix = "claim/"

// While a log is copied between stores, the stored head is replaced by one of these marks
// followed by the head, so that no log runs on half a copy, or on both stores.
const (
	MarkCopying = "this store holds an unfinished copy of the log; run the command that began it again\n"
	MarkMoved   = "the log has moved to another store; name that one with --store\n"
)

// SplitMark separates a stored head from its mark, if it has one.
func SplitMark(stored []byte) (mark string, head []byte) {
	for _, mark := range []string{MarkCopying, MarkMoved} {
		if head, ok := bytes.CutPrefix(stored, []byte(mark)); ok {
			return mark, head
		}
	}
	return "", stored
}

// Errors that callers tell apart.
var (
	// ErrConflict means that Append wrote nothing, because the head was not the expected one.
	ErrConflict = errors.New("the stored head has changed")

	// ErrNotFound means that there is no such object.
	ErrNotFound = errors.New("no such object")

	// ErrReadOnly refuses a write to a store that was opened only to be read.
	ErrReadOnly = errors.New("the store is open for reading only")

	// ErrBroken means that the store cannot tell what is durable, or has found damage. Nothing
	// it says can be trusted until it is opened again.
	ErrBroken = errors.New("the store is broken")
)

// A Batch is one atomic write.
type Batch struct {
	Previous []byte // the head being replaced; nil for the first
	Head     []byte // may be Previous again, to store Objects on condition that it is the latest
	Start    uint64 // index of Entries[0]
	Entries  [][]byte
	Objects  map[string][]byte
}

// A Reader is the reading half of a Store. A read sees every write that returned before it began.
type Reader interface {
	// Head returns the latest head, or nil if there is none. Unless the store is read-only, that
	// head is durable, even if the write that stored it reported a failure.
	Head(ctx context.Context) ([]byte, error)

	// Entries returns the n entries from start on, or as many as follow without a gap.
	Entries(ctx context.Context, start uint64, n int) ([][]byte, error)

	// Get returns an object, or ErrNotFound.
	Get(ctx context.Context, key string) ([]byte, error)

	// Keys returns the keys of the objects that start with prefix, in order.
	Keys(ctx context.Context, prefix string) ([]string, error)
}

// A Store is safe for concurrent use. A write is durable when it returns nil; after any other
// result but ErrConflict it may or may not have happened, but never in part.
type Store interface {
	Reader

	// Append writes b if the latest head is b.Previous.
	Append(ctx context.Context, b Batch) error

	// Put and Delete keep small objects beside the entries. Keys are ASCII.
	Put(ctx context.Context, key string, value []byte) error
	Delete(ctx context.Context, key string) error

	Close() error
}

// A Shared store is written by several processes.
type Shared interface {
	Store

	// Lock waits for this process's turn to write. It only saves wasted work and keeps turns
	// fair. A holder that stalls loses the lock without being told, so what keeps the history
	// single is Append's check of the previous head.
	Lock(ctx context.Context) (unlock func(), err error)
}

// A Timekeeper is a store on another machine. A log checks its own clock against that machine's.
type Timekeeper interface {
	Time(ctx context.Context) (time.Time, error)
}
