//go:build !linux

package cli

// isInMemory is false, since other systems keep their temporary folder on a disk by default.
func isInMemory(string) bool { return false }
