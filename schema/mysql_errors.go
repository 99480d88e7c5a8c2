package schema

import (
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"net"

	"github.com/go-sql-driver/mysql"
)

// The server's error numbers.
const (
	erDiskFull         = 1021
	erSnapshotConflict = 1020
	erDatabaseDenied   = 1044
	erAccessDenied     = 1045
	erNoDatabase       = 1049
	erShutdown         = 1053
	erDuplicateKey     = 1062
	erTableFull        = 1114
	erCommandDenied    = 1142
	erNoTable          = 1146
	erPacketTooLarge   = 1153
	erNetReadTimeout   = 1159
	erDuringCommit     = 1180
	erLockWaitTimeout  = 1205
	erDeadlock         = 1213
	erOptionPrevents   = 1290 // the option is read_only
	erInterrupted      = 1317
	erTriggerNeedsRoot = 1419
	erRowIsReferenced  = 1451
	erNoReferencedRow  = 1452
	erTooManyPrepared  = 1461
	erAutoIncrement    = 1467 // a deadlock or a timeout on the lock of a table's counter
	erBinlogFormat     = 1665
	erReadOnlyMode     = 1836
	erKilled           = 1927
	erIdleTimeout      = 4031 // in MySQL
)

var (
	errSilent   = errors.New("it does not answer")
	errReadOnly = errors.New("it is read-only")
)

// errorNumber returns the number of an error that the server sent, or zero.
func errorNumber(err error) uint16 {
	if e, ok := errors.AsType[*mysql.MySQLError](err); ok {
		return e.Number
	}
	return 0
}

// isLost says whether err ended the session.
func isLost(err error) bool {
	switch errorNumber(err) {
	case erShutdown, erNetReadTimeout, erInterrupted, erKilled, erIdleTimeout:
		return true
	}
	_, isNet := errors.AsType[*net.OpError](err)
	return isNet || errors.Is(err, errSilent) || errors.Is(err, mysql.ErrInvalidConn) || isUnsent(err)
}

// isUnsent says whether the session had ended before the statement was sent.
func isUnsent(err error) bool {
	return errors.Is(err, driver.ErrBadConn) || errors.Is(err, sql.ErrConnDone)
}

func isDemoted(err error) bool {
	return errors.Is(err, errReadOnly) || errorNumber(err) == erOptionPrevents || errorNumber(err) == erReadOnlyMode
}

// isRefusal says whether a server turned the URL's user or database down.
func isRefusal(err error) bool {
	n := errorNumber(err)
	return n == erAccessDenied || n == erDatabaseDenied || n == erNoDatabase
}

// tries says how often a transaction is run that keeps failing with err.
func tries(err error) int {
	switch errorNumber(err) {
	case erDeadlock, erSnapshotConflict:
		return 12
	case erDuplicateKey, erRowIsReferenced, erNoReferencedRow:
		// A person has written since the snapshot. The next one will show it.
		return 5
	case erAutoIncrement: // each try may take a second
		return 3
	}
	if isLost(err) || isDemoted(err) {
		return 3
	}
	return 1
}

// A connectError says why there is no session with a primary.
type connectError struct{ error }

func (e connectError) Unwrap() error { return e.error }

// explainConnect adds the way out to a failure to connect.
func (u *mysqlURL) explainConnect(addr string, err error) error {
	switch {
	case errorNumber(err) == erNoDatabase:
		return fmt.Errorf("%s has no database %q: make it with CREATE DATABASE", addr, u.database)
	case errorNumber(err) == erDatabaseDenied:
		return fmt.Errorf("%s: %w: check the database's name, and grant what docs/databases.md lists", addr, err)
	case isRefusal(err):
		return fmt.Errorf("%s: %w: check the user, and the password in the URL or in $%s", addr, err, passwordVariable)
	case errors.Is(err, errReadOnly):
		return fmt.Errorf("%w: %s is read-only: name the primary in the URL, or promote this server", ErrUnavailable, addr)
	}
	return fmt.Errorf("%w: %s: %s: check that the server runs and can be reached", ErrUnavailable, addr, cause(err))
}

// cause says in few words why a server cannot be used.
func cause(err error) string {
	if e, ok := errors.AsType[*net.OpError](err); ok {
		return e.Err.Error()
	}
	if errors.Is(err, mysql.ErrInvalidConn) || isUnsent(err) {
		return "the connection was lost"
	}
	return err.Error()
}

// explainMySQL adds the way out to the errors that an operator can do something about.
func explainMySQL(addr string, err error) error {
	switch n := errorNumber(err); {
	case n == erLockWaitTimeout:
		return fmt.Errorf("%w, with a lock on rows that are needed: commit it or roll it back, and try again", ErrLocked)
	case n == erAutoIncrement:
		return fmt.Errorf("%w, with a statement that keeps a table from giving out ids: end it, and set innodb_autoinc_lock_mode = 2 on %s", ErrLocked, addr)
	case n == erDeadlock || n == erSnapshotConflict:
		return fmt.Errorf("%w, and keeps writing the same rows (%w): nothing was changed; try again", ErrLocked, err)
	case n == erDiskFull || n == erTableFull:
		return fmt.Errorf("%w: %s: %w: nothing was changed; free some space and try again", ErrUnavailable, addr, err)
	case n == erPacketTooLarge || errors.Is(err, mysql.ErrPktTooLarge):
		return fmt.Errorf("a row is too large for %s: set its max_allowed_packet to 64M or more", addr)
	case n == erTriggerNeedsRoot:
		return fmt.Errorf("%s has its binary log on, so it lets this user create no triggers: set log_bin_trust_function_creators = 1 there", addr)
	case n == erCommandDenied || n == erDatabaseDenied:
		return fmt.Errorf("%w: grant what docs/databases.md lists", err)
	case n == erBinlogFormat:
		return fmt.Errorf("%s logs statements: set its binlog_format to ROW", addr)
	case isDemoted(err):
		return fmt.Errorf("%w: %s has become read-only: nothing was changed; try again once there is a primary", ErrUnavailable, addr)
	case isLost(err):
		return fmt.Errorf("%w: %s: %s: nothing was changed; check the server and try again", ErrUnavailable, addr, cause(err))
	}
	return err
}
