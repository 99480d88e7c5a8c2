package schema

import (
	"context"
	"database/sql"
	"sync"
)

// A tx is a transaction that remembers its first error. After one, statements
// do nothing, queries find nothing, and the transaction is rolled back.
type tx struct {
	*dialect
	conn      *sql.Conn
	busy      sync.Mutex // held during a statement
	err       error
	cancelled <-chan struct{} // once closed, statements fail
}

// A dialect is the SQL in which SQLite and MySQL differ.
type dialect struct {
	mysql     bool
	nowMillis string // the database's clock, in milliseconds since 1970
	forUpdate string // ends a SELECT that locks what it reads
	ifPrimary string // ends a WHERE that must match nothing on a read-only server
}

// fail keeps err unless there is an earlier one.
func (t *tx) fail(err error) {
	if t.err == nil {
		t.err = err
	}
}

// ready says whether to run the next statement.
func (t *tx) ready() bool {
	select {
	case <-t.cancelled:
		t.fail(context.Canceled)
	default:
	}
	return t.err == nil
}

// result returns the first error, or the context's if that may be the cause.
func (t *tx) result(ctx context.Context) error {
	if t.err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	return t.err
}

// run runs a statement. None gets the caller's context, because database/sql or
// the driver would start a goroutine for each.
func (t *tx) run(query string, args ...any) (result sql.Result) {
	if t.ready() {
		t.busy.Lock()
		defer t.busy.Unlock()
		result, t.err = t.conn.ExecContext(context.Background(), query, args...)
	}
	return result
}

func (t *tx) exec(query string, args ...any) { t.run(query, args...) }

// insert runs an INSERT and returns the new row's id.
func (t *tx) insert(query string, args ...any) (id int64) {
	if result := t.run(query, args...); t.err == nil {
		id, t.err = result.LastInsertId()
	}
	return id
}

// update runs a statement and returns how many rows it matched.
func (t *tx) update(query string, args ...any) (rows int64) {
	if result := t.run(query, args...); t.err == nil {
		rows, t.err = result.RowsAffected()
	}
	return rows
}

// into lists the variables that a query's columns are scanned into.
type into []any

// each scans every row into dest and calls f, which must be quick and must not use
// t's connection.
func (t *tx) each(dest into, f func(), query string, args ...any) {
	t.eachIn(context.Background(), dest, f, query, args...)
}

// frequently is the context of a query that is worth preparing. There are few such texts.
var frequently = context.WithValue(context.Background(), frequent{}, true)

type frequent struct{}

func (t *tx) eachIn(ctx context.Context, dest into, f func(), query string, args ...any) {
	if !t.ready() {
		return
	}
	t.busy.Lock()
	defer t.busy.Unlock()
	rows, err := t.conn.QueryContext(ctx, query, args...)
	if err != nil {
		t.err = err
		return
	}
	defer rows.Close() // if f panics
	for t.err == nil && rows.Next() {
		if t.err = rows.Scan(dest...); t.err == nil {
			f()
		}
	}
	t.fail(rows.Err())
	t.fail(rows.Close())
}

// get scans the row that query finds into dest, and says whether there was one.
func (t *tx) get(dest into, query string, args ...any) (found bool) {
	t.each(dest, func() { found = true }, query, args...)
	return found
}

// ids returns the one column of query.
func (t *tx) ids(query string, args ...any) (ids []int64) {
	var id int64
	t.each(into{&id}, func() { ids = append(ids, id) }, query, args...)
	return ids
}

// orNull turns the zero value into NULL.
func orNull[T comparable](v T) any {
	var zero T
	if v == zero {
		return nil
	}
	return v
}
