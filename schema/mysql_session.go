package schema

import (
	"context"
	"database/sql/driver"
	"fmt"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-sql-driver/mysql"
)

const (
	// answerTimeout bounds connecting, and each question about a server's state.
	answerTimeout = 2 * time.Second
	// silence is how long a connection may be quiet before the server is asked why.
	// It is a little more than a wait for a lock.
	silence = 1200 * time.Millisecond
)

// commonSettings make a session behave the same whatever the server's defaults are.
const commonSettings = `SET SESSION sql_mode = 'STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION,NO_AUTO_VALUE_ON_ZERO,PIPES_AS_CONCAT', time_zone = '+00:00',
	autocommit = 1, completion_type = 0, sql_safe_updates = 0, foreign_key_checks = 1, group_concat_max_len = 1048576,
	innodb_lock_wait_timeout = 1, lock_wait_timeout = 1`

// isReadOnly asks whether the server is read-only. MariaDB 12 has words for that, not numbers.
const isReadOnly = `(CONCAT(@@global.read_only) NOT IN ('0', 'OFF'))`

// A server is one MySQL address, and the sessions that are open with it.
type server struct {
	addr string
	url  *mysqlURL

	mu       sync.Mutex
	sessions map[*session]bool
}

func newServer(url *mysqlURL, addr string) *server {
	return &server{addr: addr, url: url, sessions: map[*session]bool{}}
}

// driverConn is all that database/sql uses of the driver's connections.
type driverConn interface {
	driver.Conn
	driver.ConnBeginTx
	driver.ConnPrepareContext
	driver.ExecerContext
	driver.QueryerContext
	driver.NamedValueChecker
	driver.Pinger
	driver.SessionResetter
	driver.Validator
}

// A session is a connection to a server.
type session struct {
	driverConn
	server *server
	socket *socket
	inUse  atomic.Bool
	// prepared has the frequent queries that it has run. They end with the connection.
	prepared map[string]driver.StmtQueryContext

	// What the server said as the session began.
	id       int64
	mariaDB  bool
	readOnly bool
	instance string // tells two servers from two addresses of one
}

// QueryContext has the server parse a frequent query only once.
func (s *session) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if ctx == frequently && s.prepared[query] == nil {
		statement, err := s.PrepareContext(ctx, query)
		if err == nil {
			s.prepared[query] = statement.(driver.StmtQueryContext)
		} else if errorNumber(err) != erTooManyPrepared {
			return nil, err
		}
	}
	if statement := s.prepared[query]; statement != nil {
		return statement.QueryContext(ctx, args)
	}
	return s.driverConn.QueryContext(ctx, query, args)
}

// connect opens a session. Without settings it is good only for questions about the server.
func (srv *server) connect(parent context.Context, settings settings) (*session, error) {
	ctx, cancel := context.WithTimeout(parent, answerTimeout)
	defer cancel()
	s := &session{server: srv, prepared: map[string]driver.StmtQueryContext{}}
	config := srv.url.driverConfig(srv.addr)
	config.DialFunc = func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		s.socket = newSocket(conn.(*net.TCPConn))
		return s.socket, nil
	}
	connector, err := mysql.NewConnector(config)
	if err != nil {
		return nil, err
	}
	conn, err := connector.Connect(ctx)
	if err == nil {
		s.driverConn = conn.(driverConn)
		if err = s.prepare(ctx, settings); err != nil {
			conn.Close()
		}
	}
	if err != nil {
		if parent.Err() == nil && ctx.Err() != nil {
			err = errSilent
		}
		return nil, err
	}
	srv.mu.Lock()
	defer srv.mu.Unlock()
	srv.sessions[s] = true
	return s, nil
}

func (s *session) prepare(ctx context.Context, settings settings) error {
	row, err := s.row(ctx, `SELECT CONNECTION_ID(), VERSION(), `+isReadOnly+`, CONCAT_WS(' ', @@server_id, @@hostname, @@port, @@datadir)`)
	if err != nil {
		return err
	}
	if s.id, err = strconv.ParseInt(row[0], 10, 64); err != nil {
		return err
	}
	s.mariaDB, s.readOnly, s.instance = strings.Contains(row[1], "MariaDB"), row[2] != "0", row[3]
	if settings == nil {
		return nil
	}
	_, err = s.ExecContext(ctx, `SET NAMES utf8mb4 COLLATE `+s.collation()+`; `+commonSettings+settings(s), nil)
	s.socket.onSilence = s.working
	return err
}

// collation compares as SQLite does: by bytes, and trailing spaces too.
func (s *session) collation() string {
	if s.mariaDB {
		return "utf8mb4_nopad_bin"
	}
	return "utf8mb4_0900_bin"
}

// row returns, as text, the first row of a query that has one.
func (s *session) row(ctx context.Context, query string) ([]string, error) {
	rows, err := s.QueryContext(ctx, query, nil)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	values := make([]driver.Value, len(rows.Columns()))
	if err := rows.Next(values); err != nil {
		return nil, err
	}
	texts := make([]string, len(values))
	for i, v := range values {
		if b, ok := v.([]byte); ok {
			v = string(b)
		}
		texts[i] = fmt.Sprint(v)
	}
	return texts, nil
}

// working asks the server, on another connection, whether it is at work on this
// session's statement.
func (s *session) working(ctx context.Context, quiet time.Duration) bool {
	other, err := s.server.connect(ctx, nil)
	if err == nil {
		defer other.Close()
		ctx, cancel := context.WithTimeout(ctx, answerTimeout)
		defer cancel()
		var row []string
		row, err = other.row(ctx, fmt.Sprintf(`SELECT COUNT(*) FROM information_schema.processlist
			WHERE id = %d AND id <> CONNECTION_ID() AND command <> 'Sleep'
			AND COALESCE(state, '') NOT IN ('Writing to net', 'Sending to client', 'Reading from net', 'Receiving from client')`, s.id))
		if err == nil && row[0] != "0" {
			return true
		}
	}
	// A server that refuses, as with too many connections, is at least alive.
	return errorNumber(err) != 0 && quiet < lockPatience
}

// Close implements [driver.Conn].
func (s *session) Close() error {
	s.server.mu.Lock()
	delete(s.server.sessions, s)
	s.server.mu.Unlock()
	_ = s.driverConn.Close() // a failure to say goodbye is no use to anyone
	return nil
}

// drop cuts the server's idle sessions off, or all of them.
func (srv *server) drop(all bool) {
	srv.mu.Lock()
	defer srv.mu.Unlock()
	for s := range srv.sessions {
		if all || !s.inUse.Load() {
			s.socket.Close()
		}
	}
}
