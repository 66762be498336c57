// Package scheme holds the tests of the scheme as a whole: a real log, asked over HTTP, against
// the paper's example and formulas, against real certificates, and against released data.
package scheme
