// Command ctstaple runs, queries and monitors a log of current certificates.
package main

import (
	"os"

	"github.com/ctstaple/ctstaple/internal/cli"
)

func main() { os.Exit(cli.Main()) }
