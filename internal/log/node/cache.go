package node

import (
	"errors"
	"os"

	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/store/cache"
)

// A stateCache is a log's state, with the folder that was made for it if it has none of its own.
type stateCache struct {
	*state.Disk
	temporary string
}

// openCache opens the cache where it was asked for, or else in the best place that it can use. A log
// must start wherever it could without one: in a read-only folder, or in one that replicas share.
func openCache(cfg Config, layout logdir.Layout, secret *accumulator.Secret) (*stateCache, error) {
	open := func(dir string) (*state.Disk, error) {
		if dir != "" {
			if err := os.MkdirAll(dir, 0o755); err != nil {
				return nil, err
			}
		}
		return state.Open(cache.Config{Dir: dir, Bytes: cfg.CacheBytes, Logger: cfg.Logger}, secret)
	}
	if cfg.CacheDir != "" {
		disk, err := open(cfg.CacheDir)
		return &stateCache{Disk: disk}, err
	}

	var failures error
	for _, dir := range layout.CacheFolders() {
		disk, err := open(dir)
		if err == nil {
			return &stateCache{Disk: disk}, nil
		}
		failures = errors.Join(failures, err)
	}

	cfg.Logger.Warn("the cache has no folder to stay in, so each start builds it again; set --cache-dir", "cause", failures)
	temporary, err := os.MkdirTemp("", "ctstaple-cache-")
	if err != nil {
		cfg.Logger.Warn("the cache is kept in memory, which grows with the log", "cause", err)
		temporary = ""
	}
	disk, err := open(temporary)
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(temporary))
	}
	return &stateCache{Disk: disk, temporary: temporary}, nil
}

func (c *stateCache) Close() error {
	return errors.Join(c.Disk.Close(), os.RemoveAll(c.temporary))
}
