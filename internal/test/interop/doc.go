// Package interop holds the tests against other people's TLS clients and servers.
package interop
