package embedded

import (
	"fmt"
	"log/slog"
	"os"
)

type pebbleLogger struct{ logger *slog.Logger }

func (l pebbleLogger) Infof(format string, args ...any) { l.logger.Debug(fmt.Sprintf(format, args...)) }

func (l pebbleLogger) Errorf(format string, args ...any) {
	l.logger.Error(fmt.Sprintf(format, args...))
}

// Fatalf must not return: Pebble would go on as if the failed write were durable.
func (l pebbleLogger) Fatalf(format string, args ...any) {
	l.logger.Error("the store cannot go on", "cause", fmt.Sprintf(format, args...))
	os.Exit(2)
}
