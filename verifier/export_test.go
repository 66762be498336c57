package verifier

// Watching returns the number of watches that have not ended.
func (v *Verifier) Watching() int {
	v.watcher.mu.Lock()
	defer v.watcher.mu.Unlock()
	return len(v.watcher.schedule.all())
}
