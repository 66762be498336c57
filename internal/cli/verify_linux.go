package cli

import "syscall"

// The types of file system in statfs(2) that are kept in memory.
const (
	tmpfsMagic = 0x01021994
	ramfsMagic = 0x858458f6
)

// isInMemory reports whether the files in dir take up memory rather than disk.
func isInMemory(dir string) bool {
	var fs syscall.Statfs_t
	if err := syscall.Statfs(dir, &fs); err != nil {
		return false
	}
	kind := uint32(fs.Type) // the field's type differs between architectures
	return kind == tmpfsMagic || kind == ramfsMagic
}
