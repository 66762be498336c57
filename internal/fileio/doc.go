// Package fileio reads and writes the files that ctstaple is given or keeps.
//
// A read has a size limit, and accepts text in any encoding that an editor or a shell saves it in.
// A write is atomic: a crash leaves the old content or the new, never a part of it.
package fileio
