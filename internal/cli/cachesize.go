package cli

import (
	"errors"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/ctstaple/ctstaple/internal/store/cache"
)

// mebibytes is a flag that is given in MiB and kept in bytes.
type mebibytes int64

func (m *mebibytes) Type() string   { return "MiB" }
func (m *mebibytes) String() string { return strconv.FormatInt(int64(*m)>>20, 10) }

func (m *mebibytes) Set(text string) error {
	n, err := strconv.ParseInt(text, 10, 32)
	if err != nil || n < 1 {
		return errors.New("want a whole number of MiB, at least 1")
	}
	*m = mebibytes(n << 20)
	return nil
}

func addCacheSize(cmd *cobra.Command, bytes *int64) {
	*bytes = cache.DefaultBytes
	cmd.Flags().Var((*mebibytes)(bytes), "cache-mib", "how much of the cache on disk to keep in memory")
}
