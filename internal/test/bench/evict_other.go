//go:build !linux

package main

import (
	"errors"
	"os"
)

func evict(*os.File) error { return errors.New("taking a file out of the page cache needs Linux") }
