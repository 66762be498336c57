// Package caddyplugin lets the Caddy web server staple its certificates, and demand staples of its
// clients and upstreams. Importing it registers these modules:
//
//	ctstaple                               staples every site ([App])
//	admin.api.ctstaple                     GET /ctstaple/certificates, POST /ctstaple/retry
//	tls.client_auth.verifier.ctstaple      enforces on client certificates ([ClientVerifier])
//	http.reverse_proxy.transport.ctstaple  enforces on upstreams ([Transport])
//
// The shortest configuration is one global option:
//
//	{
//		ctstaple {
//			log /etc/caddy/log.json
//		}
//	}
package caddyplugin

import (
	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
)

const appName = "ctstaple"

func init() {
	caddy.RegisterModule(new(App))
	caddy.RegisterModule(adminAPI{})
	caddy.RegisterModule(new(ClientVerifier))
	caddy.RegisterModule(new(Transport))
	httpcaddyfile.RegisterGlobalOption(appName, parseGlobalOption)
}
