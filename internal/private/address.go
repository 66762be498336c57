package private

import "reflect"

// Address is [Field] for a field that must be set. Caddy's HTTP/3 server is the one such field: it
// has the only hook from which a QUIC connection can be closed.
func Address[T, S any](in *S, name string) (*T, error) {
	if _, err := Field[T](in, name); err != nil {
		return nil, err
	}
	return (*T)(reflect.ValueOf(in).Elem().FieldByName(name).Addr().UnsafePointer()), nil
}
