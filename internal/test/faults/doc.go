// Package faults holds only tests: crashes, failing storage, restores, wrong clocks and replicas.
// After each, the checks of "log verify" and of a monitor must find one history with every write
// that the log acknowledged.
package faults
