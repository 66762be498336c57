// Command caddy is Caddy with its standard modules and the ctstaple plugin.
package main

import (
	_ "time/tzdata"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	_ "github.com/ctstaple/ctstaple/caddyplugin"
)

func main() { caddycmd.Main() }
