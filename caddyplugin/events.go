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
	if err != nil {
		return nil, err
	}
	return &events{ctx: ctx, app: app, waiting: make(chan *stapler.Event, maxQueuedEvents)}, nil
}

func (q *events) queue(e stapler.Event) {
	select {
	case q.waiting <- &e:
	default:
		q.ctx.Slogger().Warn("dropped an event, because its handlers are not keeping up", "event", e.Kind, "names", e.Names)
	}
}

// run emits the queued events until the configuration is unloaded.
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

// eventData uses the keys of certmagic's events for the names.
func eventData(e *stapler.Event) map[string]any {
	data := make(map[string]any)
	if len(e.Names) > 0 {
		data["identifier"] = e.Names[0]
		data["sans"] = e.Names
	}
	if e.Log != nil {
		data["log"] = e.Log.URL()
	}
	if e.Committee != nil {
		data["committee"] = committeeName(e.Committee)
	}
	if e.Member != nil {
		data["cosigner"] = e.Member.Name()
	}
	if e.Err != nil {
		data["error"] = e.Err.Error()
	}
	return data
}
