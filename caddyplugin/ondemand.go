package caddyplugin

import (
	"context"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyevents"
)

// An onDemand keeps something open while its configuration runs, and after that while anybody uses
// it: Caddy cleans a configuration up at a reload without waiting for its requests. Nothing is opened
// for "caddy validate", which therefore contacts nobody.
type onDemand[T any] struct {
	open func() (value T, closeValue func(), err error)

	mu         sync.Mutex // guards the rest
	value      T
	closeValue func() // nil while nothing is open
	users      int
	unloaded   bool
}

func newOnDemand[T any](ctx caddy.Context, open func() (T, func(), error)) (*onDemand[T], error) {
	events, err := loadApp[*caddyevents.App](ctx.App, "events")
	if err != nil {
		return nil, err
	}
	d := &onDemand[T]{open: open}
	return d, events.On("started", d)
}

// Handle implements caddyevents.Handler. It opens the value ahead of the first handshake, and
// before the previous configuration lets go of what the two share.
func (d *onDemand[T]) Handle(context.Context, caddy.Event) error {
	_, done, err := d.use()
	if err != nil {
		return err
	}
	done()
	return nil
}

// use returns the value, which stays open until done is first called.
func (d *onDemand[T]) use() (value T, done func(), err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closeValue == nil {
		d.value, d.closeValue, err = d.open()
		if err != nil {
			return value, nil, err
		}
	}
	d.users++
	return d.value, sync.OnceFunc(d.release), nil
}

func (d *onDemand[T]) release() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.users--
	d.closeIfUnwanted()
}

// unload notes that the configuration has ended. d may be nil.
func (d *onDemand[T]) unload() {
	if d == nil {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.unloaded = true
	d.closeIfUnwanted()
}

func (d *onDemand[T]) closeIfUnwanted() {
	if d.unloaded && d.users == 0 && d.closeValue != nil {
		d.closeValue()
		d.closeValue = nil
		var none T
		d.value = none // d may be referred to for longer
	}
}
