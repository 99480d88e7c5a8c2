package schema

import (
	"cmp"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"slices"
	"strings"
)

// The tables of services and layers are all read and written in one way. A row is a
// comparable value. To write is to list the rows that should be there, of which only
// those that differ then cost a statement.

// A partTable describes one of them. R has the columns after id and network_id.
type partTable[R comparable] struct {
	name    string
	columns string // with ", " between them
	fields  func(*R) into
	key     func(R) partKey // a row is changed in place while this stays
	parent  bool            // other rows refer to its rows
}

type partKey struct {
	ownerID, number int64
	text            string
}

// A part is a row with its id.
type part[R any] struct {
	id int64
	is R
}

// nullable is a column that is NULL for the zero value.
type nullable[T comparable] struct{ value *T }

func null[T comparable](value *T) nullable[T] { return nullable[T]{value} }

func (n nullable[T]) Scan(src any) error {
	var column sql.Null[T]
	err := column.Scan(src)
	*n.value = column.V
	return err
}

func (n nullable[T]) Value() (driver.Value, error) {
	return driver.DefaultParameterConverter.ConvertValue(orNull(*n.value))
}

// rootTables are those that say which of the others a network may have rows in.
var rootTables = [...]string{"load_balancers", "source_nats", "static_nats", "qos_groups", "port_qos", "billing_classes", "mirrors", "layers"}

// tablesInUse returns an expression with a bit for each table that has a row of network w.
func tablesInUse(tables []string) string {
	terms := make([]string, len(tables))
	for i, table := range tables {
		terms[i] = fmt.Sprintf(`%d * EXISTS (SELECT 1 FROM %s x WHERE x.network_id = w.id)`, 1<<i, table)
	}
	return strings.Join(terms, " + ")
}

var rootsInUse = tablesInUse(rootTables[:])

func (n *stored) uses(root string) bool { return n.roots&(1<<slices.Index(rootTables[:], root)) != 0 }

// read reads the rows of the networks that use root, in order of id.
func (table partTable[R]) read(t *tx, networks []*stored, root string, rowsOf func(*stored) *[]part[R]) {
	var ids []int64
	lists := map[int64]*[]part[R]{}
	for _, n := range networks {
		if n.uses(root) {
			ids, lists[n.ID] = append(ids, n.ID), rowsOf(n)
		}
	}
	if len(ids) == 0 {
		return
	}
	var id int64
	var r part[R]
	eachOf(t, ids, append(into{&id, &r.id}, table.fields(&r.is)...), func() { *lists[id] = append(*lists[id], r) },
		`SELECT network_id, id, `+table.columns+` FROM `+table.name+` WHERE network_id IN (?)`)
	for _, rows := range lists {
		slices.SortFunc(*rows, func(a, b part[R]) int { return cmp.Compare(a.id, b.id) })
	}
}

// inPosition returns rows that are in order of id in order of position, and then of id.
func inPosition[R any](rows []part[R], position func(R) int64) []part[R] {
	return slices.SortedStableFunc(slices.Values(rows), func(a, b part[R]) int { return cmp.Compare(position(a.is), position(b.is)) })
}

// A partWriter writes the parts of one network.
type partWriter struct {
	*tx
	networkID int64
	// last deletes the parents that are not wanted, once nothing refers to them.
	last []func()
}

func (w *partWriter) finish() {
	for _, f := range slices.Backward(w.last) {
		f()
	}
}

// updatesAtOnce is how many rows are changed one by one. Beyond that, replacing them is quicker.
const updatesAtOnce = 64

// write replaces old with wanted, whose keys are distinct. For a parent, it returns their ids.
func (table partTable[R]) write(w *partWriter, old []part[R], wanted []R) map[partKey]int64 {
	if len(old)+len(wanted) == 0 {
		return nil
	}
	had := make(map[partKey]*part[R], len(old))
	for i := range old {
		had[table.key(old[i].is)] = &old[i]
	}
	ids, kept := map[partKey]int64{}, make(map[int64]bool, len(old))
	var added []R
	updates := 0
	for _, r := range wanted {
		key := table.key(r)
		o := had[key]
		if o == nil || o.is != r && !table.parent && updates == updatesAtOnce {
			added = append(added, r)
			continue
		}
		if kept[o.id] = true; table.parent {
			ids[key] = o.id
		}
		if o.is != r {
			updates++
			values, _ := table.values(w.tx, r)
			w.exec(`UPDATE `+table.name+` SET `+strings.ReplaceAll(table.columns, ",", " = ?,")+` = ? WHERE id = ?`, append(values, o.id)...)
		}
	}
	var gone []int64
	for _, o := range old {
		if !kept[o.id] {
			gone = append(gone, o.id)
		}
	}
	if drop := func() { w.deleteRows(table.name, "id", gone) }; table.parent {
		w.last = append(w.last, drop)
	} else {
		drop()
	}
	if table.insert(w, added); table.parent && len(added) > 0 {
		var r part[R]
		w.each(append(into{&r.id}, table.fields(&r.is)...), func() {
			if key := table.key(r.is); had[key] == nil {
				ids[key] = r.id
			}
		}, `SELECT id, `+table.columns+` FROM `+table.name+` WHERE network_id = ?`, w.networkID)
	}
	return ids
}

func (table partTable[R]) insert(w *partWriter, added []R) {
	rows, size := w.bulk(`INSERT INTO `+table.name+` (`+table.columns+`, network_id)`), 0
	for _, r := range added {
		values, bytes := table.values(w.tx, r)
		rows.add(append(values, w.networkID)...)
		if size += bytes; size > maxRuleBytes {
			rows.flush()
			size = 0
		}
	}
	rows.flush()
}

// values returns a row's columns, and how much text is in them.
func (table partTable[R]) values(t *tx, r R) (values []any, bytes int) {
	values = table.fields(&r)
	for i, field := range values {
		value, err := driver.DefaultParameterConverter.ConvertValue(field)
		text, _ := value.(string)
		values[i], bytes = value, bytes+len(text)
		t.fail(err)
	}
	return values, bytes
}

// deleteOrphanParts is for a network that went without its triggers.
func (t *tx) deleteOrphanParts(networkID int64) {
	for _, table := range slices.Concat([]string{"nat_members", "port_qos"}, rootTables[:]) {
		t.exec(`DELETE FROM `+table+` WHERE network_id = ?`, networkID)
	}
}
