package postgres

import (
	"context"
	"errors"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/ctstaple/ctstaple/internal/store"
)

const (
	headTable   = "ctstaple_head"
	entryTable  = "ctstaple_entries"
	objectTable = "ctstaple_objects"

	// lockSpace sets our advisory locks apart from those of other programs.
	lockSpace = 0x63747374
)

// createTables makes the tables, under a lock because replicas may start at once. The one row of
// ctstaple_head holds an empty head until the log signs one. Keys sort by their bytes.
const createTables = `
	SELECT pg_advisory_xact_lock($1::integer, 0);
	CREATE TABLE IF NOT EXISTS ctstaple_head (
		single  boolean PRIMARY KEY DEFAULT true CHECK (single),
		version integer NOT NULL,
		head    bytea NOT NULL
	);
	CREATE TABLE IF NOT EXISTS ctstaple_entries (index bigint PRIMARY KEY, record bytea NOT NULL);
	CREATE TABLE IF NOT EXISTS ctstaple_objects (key text COLLATE "C" PRIMARY KEY, value bytea NOT NULL);
	INSERT INTO ctstaple_head VALUES (true, $2::integer, '') ON CONFLICT DO NOTHING`

// tablesIn puts the schema before each table's name in a statement, so that neither a table made
// later nor a pooled connection's search_path can lead it elsewhere.
func tablesIn(schema string) *strings.Replacer {
	var pairs []string
	for _, table := range []string{headTable, entryTable, objectTable} {
		pairs = append(pairs, table, pgx.Identifier{schema, table}.Sanitize())
	}
	return strings.NewReplacer(pairs...)
}

// findSchema returns the schema that has the log's tables, or should get them. That is the first on
// the search_path. Tables further along count only if they hold this very log, as they do when a
// schema has since been put before them; or if they are blank, and the role cannot make its own.
func (s *Store) findSchema(ctx context.Context, opts Options) (schema string, exists bool, err error) {
	type candidate struct {
		Name                         string
		HasTable, CanRead, CanCreate bool
	}
	s.tables = strings.NewReplacer()
	path, err := query(ctx, s, pgx.RowToStructByPos[candidate], `
		SELECT name::text, t.oid IS NOT NULL, coalesce(has_table_privilege(t.oid, 'SELECT'), false), has_schema_privilege(name, 'CREATE')
		FROM unnest(current_schemas(false)) WITH ORDINALITY AS path(name, n)
		LEFT JOIN pg_class t ON t.oid = to_regclass(quote_ident(name) || '.ctstaple_head')
		ORDER BY n`)
	if err != nil {
		return "", false, err
	}
	if len(path) == 0 {
		return "", false, errors.New("PostgreSQL: no schema on the search_path exists and may be used by this role")
	}
	first := path[0]
	if first.HasTable {
		return first.Name, true, nil
	}

	for _, later := range path[1:] {
		if later.HasTable && !later.CanRead {
			opts.Logger.Warn("passing over a log's tables that this role may not read; if they are this log's, stop it now and grant the rights", "schema", later.Name)
		}
		if !later.CanRead {
			continue
		}
		s.tables = tablesIn(later.Name)
		row, err := s.headRow(ctx)
		if err != nil {
			return "", false, err
		}
		_, head := store.SplitMark(row.Head)
		if len(head) == 0 && !first.CanCreate || len(head) > 0 && opts.Owns != nil && opts.Owns(head) {
			return later.Name, true, nil
		}
	}
	return first.Name, false, nil
}
