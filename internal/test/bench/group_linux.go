package main

import "syscall"

// ownGroup keeps the terminal's Ctrl-C from a process, which would take the launcher's signal as a
// second one and end uncleanly. The process is still told to stop if the benchmark is killed.
func ownGroup() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
}
