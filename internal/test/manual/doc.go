// Package manual holds the tests of what the README and the docs tell a newcomer: that their code
// compiles, their links lead somewhere, and the project installs and imports as they say.
package manual
