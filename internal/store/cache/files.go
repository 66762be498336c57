package cache

import "strings"

// isOwnFile reports whether Pebble gives its files such a name. A folder that is named by mistake
// must not lose any others. The lock stays too, since another process may be waiting on it.
func isOwnFile(name string) bool {
	for _, prefix := range []string{"MANIFEST-", "OPTIONS-", "marker."} {
		if strings.HasPrefix(name, prefix) {
			return true
		}
	}
	for _, suffix := range []string{".sst", ".blob", ".dbtmp"} {
		if strings.HasSuffix(name, suffix) {
			return true
		}
	}
	number, isJournal := strings.CutSuffix(name, ".log")
	return isJournal && number != "" && strings.Trim(number, "0123456789") == ""
}
