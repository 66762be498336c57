package caddyplugin

import (
	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyevents"

	"github.com/ctstaple/ctstaple/stapler"
)

// maxQueuedEvents leaves room for one event for each certificate in a cache of Caddy's default size.
const maxQueuedEvents = 10_000

// events passes the stapler's events on to Caddy, through a queue because handlers may be slow, or
// may reload Caddy.
type events struct {
	ctx     caddy.Context
	app     *caddyevents.App
	waiting chan *stapler.Event
}

func newEvents(ctx caddy.Context) (*events, error) {
	app, err := loadApp[*caddyevents.App](ctx.App, "events")
	return &events{ctx, app, make(chan *stapler.Event, maxQueuedEvents)}, err
}

func (q *events) queue(e stapler.Event) {
	select {
	case q.waiting <- &e:
	default:
		q.ctx.Slogger().Warn("dropped an event, because its handlers are not keeping up", "event", e.Kind, "names", e.Names)
	}
}

// run lasts as long as the configuration.
func (q *events) run() {
	for {
		select {
		case e := <-q.waiting:
			q.app.Emit(q.ctx, appName+"_"+string(e.Kind), eventData(e))
		case <-q.ctx.Done():
			return
		}
	}
}

func eventData(e *stapler.Event) map[string]any {
	data := make(map[string]any)
	if len(e.Names) > 0 {
		data["identifier"], data["sans"] = e.Names[0], e.Names
	}
	if e.Log != nil {
		data["log"] = e.Log.URL()
	}
	if e.Err != nil {
		data["error"] = e.Err.Error()
	}
	return data
}
