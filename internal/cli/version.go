package cli

import (
	"cmp"
	"runtime/debug"
	"strings"
)

// versionOf names the release, the commit if the build knows it, and the Go release.
func versionOf(info *debug.BuildInfo) string {
	settings := make(map[string]string)
	for _, s := range info.Settings {
		settings[s.Key] = s.Value
	}

	details := []string{"commit " + cmp.Or(settings["vcs.revision"], "not recorded by this build")}
	if settings["vcs.modified"] == "true" {
		details = append(details, "with local changes")
	}
	details = append(details, info.GoVersion)
	return cmp.Or(info.Main.Version, "(devel)") + " (" + strings.Join(details, ", ") + ")"
}
