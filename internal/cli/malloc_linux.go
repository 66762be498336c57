package cli

// With cgo, Pebble keeps its block caches in C's heap. By default glibc gives each thread a heap of
// its own, and a block freed in one is of no use to the others. Goroutines move between threads, so
// the caches would take nearly twice the memory that they are given.
//
// A thread chooses its heap as it starts, so this must run before Go's runtime does. It leaves
// an operator's own setting alone.

/*
#include <malloc.h>
#include <stdlib.h>
#include <string.h>

#ifdef __GLIBC__
__attribute__((constructor)) static void use_one_heap(void) {
	const char *tunables = getenv("GLIBC_TUNABLES");
	if (tunables != NULL && strstr(tunables, "glibc.malloc.arena_max") != NULL) {
		return;
	}
	if (getenv("MALLOC_ARENA_MAX") != NULL) {
		return;
	}
	mallopt(M_ARENA_MAX, 1);
}
#endif
*/
import "C"
