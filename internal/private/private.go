// Package private reads unexported fields of Caddy and certmagic.
//
// To replace a revoked certificate, one must know whether it is managed, by which configuration, and
// take it out of the cache. Neither project exports that, and working it out again from the outside
// gets it wrong at the edges. Each read checks the field's name and type, so a release that changes
// one causes an error, and never a wrong answer from the wrong memory.
package private

import (
	"fmt"
	"reflect"
)

// Field returns the value of the struct's field with that name, which must have type T.
func Field[T, S any](from *S, name string) (T, error) {
	field := reflect.ValueOf(from).Elem().FieldByName(name)
	if !field.IsValid() || field.Type() != reflect.TypeFor[T]() {
		var zero T
		return zero, fmt.Errorf("this version of %v has no field %s of type %v; build with the version in ctstaple's go.mod",
			reflect.TypeFor[S](), name, reflect.TypeFor[T]())
	}
	return *(*T)(field.Addr().UnsafePointer()), nil
}
