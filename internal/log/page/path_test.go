package page_test

import (
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
)

// A proxy that strips the path asks for "/" whether the browser is at /logs/a or at /logs/a/.
func TestLinkBehindAProxyThatStripsThePath(t *testing.T) {
	dir := logdir.Dir(t.TempDir())
	root := crltest.NewWorld(t, time.Now()).Root("ca")
	crltest.Must(dir.Init("https://example.com/logs/a", root.Chain, time.Hour))
	n := crltest.Must(node.Open(t.Context(), node.Config{Dir: dir}))
	defer n.Close()

	w := httptest.NewRecorder()
	n.Handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
	contains(t, w.Body.String(), `href="/logs/a/log.json"`)
}
