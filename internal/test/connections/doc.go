// Package connections runs the recipes of docs/connections.md against real gRPC, websocket, HTTP/3
// and PostgreSQL peers. A revocation must end a connection, and nothing else may.
package connections
