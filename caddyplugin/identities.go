package caddyplugin

import (
	"errors"
	"fmt"
	"slices"

	"github.com/caddyserver/caddy/v2"

	"github.com/ctstaple/ctstaple/proof"
)

var errNoLog = errors.New("no log is configured: give the path of its log.json")

func loadLogs(paths []string) ([]*proof.Log, error) {
	if len(paths) == 0 {
		return nil, errNoLog
	}
	return loadEach("log", paths, proof.LoadLog)
}

func loadCommittees(paths []string) ([]*proof.Committee, error) {
	return loadEach("committee", paths, proof.LoadCommittee)
}

// loadEach reads the files of one option, whose paths may have placeholders.
func loadEach[T *proof.Log | *proof.Committee](option string, paths []string, load func(string) (T, error)) ([]T, error) {
	all := make([]T, len(paths))
	for i, path := range paths {
		expanded, err := caddy.NewReplacer().ReplaceOrErr(path, true, true)
		if err != nil {
			return nil, fmt.Errorf("%s %s: %w", option, path, err)
		}
		all[i], err = load(expanded)
		if err != nil {
			return nil, err
		}
	}
	return all, nil
}

func logsOption(paths *[]string) option {
	return func(args []string) error {
		*paths = append(*paths, args...)
		if slices.ContainsFunc(args, hasPlaceholder) {
			return nil
		}
		_, err := loadLogs(args)
		return err
	}
}

func committeesOption(paths *[]string) option {
	return func(args []string) error {
		// An unset {$VARIABLE} leaves no argument, and must not turn the requirement off.
		if len(args) == 0 {
			return errors.New("it takes the path of a committee.json")
		}
		*paths = append(*paths, args...)
		_, err := loadCommittees(slices.DeleteFunc(slices.Clone(args), hasPlaceholder))
		return err
	}
}
