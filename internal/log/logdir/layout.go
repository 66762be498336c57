package logdir

import (
	"cmp"
	"os"
	"path/filepath"

	"github.com/ctstaple/ctstaple/proof"
)

// A Layout says where a log keeps what it writes. By default that is in its own folder.
type Layout struct {
	Dir Dir

	// DataDir, if set, holds "data" and "last-head" in Dir's place, so that Dir may be read-only.
	DataDir string

	// LastHead, if set, is the anchor's file.
	LastHead string
}

// HoldsStore reports whether folder is an embedded store, or what is left of one.
func HoldsStore(folder string) bool {
	files, _ := os.ReadDir(folder) // a folder that cannot be read holds nothing of use
	for _, file := range files {
		if matched, _ := filepath.Match("MANIFEST-*", file.Name()); matched {
			return true
		}
	}
	return false
}

// SameFolder reports whether two paths lead to one folder.
func SameFolder(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

// StoreFolder returns the folder of the embedded store. DataDir may also be that folder itself.
func (l Layout) StoreFolder() string {
	switch {
	case l.DataDir == "":
		return l.Dir.DataDir()
	case HoldsStore(l.DataDir):
		return l.DataDir
	}
	return Dir(l.DataDir).DataDir()
}

// CacheFolders returns the places for the log's cache, best first.
func (l Layout) CacheFolders() []string {
	folders := []string{filepath.Join(cmp.Or(l.DataDir, string(l.Dir)), "cache")}
	if l.LastHead != "" {
		folders = append(folders, l.LastHead+".cache")
	}
	return folders
}

// Anchor returns the record of the last head. It is never inside the store's folder, where a
// restore would undo it.
func (l Layout) Anchor(identity *proof.Log) *Anchor {
	if l.LastHead != "" || l.DataDir == "" || HoldsStore(l.DataDir) {
		return NewAnchor(cmp.Or(l.LastHead, l.Dir.AnchorFile()), identity)
	}
	anchor := NewAnchor(Dir(l.DataDir).AnchorFile(), identity)
	anchor.former = l.Dir.AnchorFile()
	return anchor
}
