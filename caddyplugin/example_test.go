package caddyplugin_test

import (
	"encoding/json"
	"fmt"
	"log"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/ctstaple/ctstaple/caddyplugin"
)

// The global option and the JSON that it stands for, under "apps" and "ctstaple".
func ExampleApp() {
	var app caddyplugin.App
	err := app.UnmarshalCaddyfile(caddyfile.NewTestDispenser(`ctstaple {
		log {env.CTSTAPLE_LOG}
		carrier tls
		exclude corp.example.com
	}`))
	if err != nil {
		log.Fatal(err)
	}
	config, _ := json.Marshal(&app)
	fmt.Printf("%s\n", config)
	// Output: {"logs":["{env.CTSTAPLE_LOG}"],"carrier":"tls","exclude":["corp.example.com"]}
}
