// Package clients drives pgx with its default settings, through its pool.
package clients

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

const (
	db    = "root.clients.pgx"
	paged = "SELECT n FROM " + db + ".own.paged WHERE n > $1"
)

// connect gives root's pool, and a connection of a new user who is named after the test.
func connect(t *testing.T) (*pgxpool.Pool, *pgx.Conn) {
	root := must(pgxpool.New(t.Context(), ""))
	t.Cleanup(root.Close)
	must(root.Exec(t.Context(), "CREATE USER $1 $2", t.Name(), "pass1"))
	must(root.Exec(t.Context(), "GRANT USER "+t.Name()+" PRIVILEGES READ_TIMESERIES, INSERT_TIMESERIES ON "+db+".own.**"))
	pool := must(pgxpool.New(t.Context(), "password=pass1 user="+t.Name()))
	t.Cleanup(pool.Close)
	conn := must(pool.Acquire(t.Context()))
	t.Cleanup(conn.Release)
	return root, conn.Conn()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func equal(t *testing.T, found, expected any) {
	t.Helper()
	if !reflect.DeepEqual(found, expected) {
		t.Fatalf("expected %v, found %v", expected, found)
	}
}

func query(t *testing.T, conn *pgx.Conn, text string, values ...any) ([][]any, error) {
	rows, _ := conn.Query(t.Context(), text, values...)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) ([]any, error) { return row.Values() })
}

// state is the SQLSTATE of a call's error.
func state[T any](_ T, err error) string {
	var refusal *pgconn.PgError
	if errors.As(err, &refusal) {
		return refusal.Code
	}
	return fmt.Sprint(err)
}

func TestLogin(t *testing.T) {
	_, conn := connect(t)
	equal(t, conn.Ping(t.Context()), nil)
	equal(t, must(query(t, conn, "SELECT current_user")), [][]any{{t.Name()}})
	equal(t, state(pgx.Connect(t.Context(), "password=wrong user="+t.Name())), "28P01")
}

func TestAuthorityBatch(t *testing.T) {
	root, _ := connect(t)
	var batch pgx.Batch
	var member string
	batch.Queue("CREATE ROLE $1", "pgx_role")
	batch.Queue("GRANT $1 TO $2", "pgx_role", t.Name())
	batch.Queue("LIST USER OF ROLE $1", "pgx_role").QueryRow(func(row pgx.Row) error { return row.Scan(&member) })
	equal(t, root.SendBatch(t.Context(), &batch).Close(), nil)
	equal(t, member, t.Name())
}

func TestEveryType(t *testing.T) {
	_, conn := connect(t)
	insert := "INSERT INTO " + db + ".own.typed(time, b, i, l, f, d, t) VALUES ($1, $2, $3, $4, $5, $6, $7)"
	find := "SELECT b, i, l, f, d, t FROM " + db + ".own.typed" +
		" WHERE time = $1 AND b = $2 AND i = $3 AND l = $4 AND f = $5 AND d = $6 AND t = $7"
	for n := range int64(10) {
		row := []any{time.UnixMilli(1_700_000_000_008 + n), n%2 == 0, int32(-n), 1<<60 + n, float32(n) + 0.5, float64(n) + 0.25, `温度'); -- \`}
		equal(t, must(conn.Exec(t.Context(), insert, row...)).RowsAffected(), int64(1))
		equal(t, must(query(t, conn, find, row...)), [][]any{row})
	}
}

func TestRefusal(t *testing.T) {
	_, conn := connect(t)
	equal(t, state(query(t, conn, "SELECT s FROM "+db+".secret")), "42501")
	equal(t, len(must(query(t, conn, paged, 0))), 250)
}

func TestRevoke(t *testing.T) {
	root, conn := connect(t)
	equal(t, len(must(query(t, conn, paged, 248))), 2)
	must(root.Exec(t.Context(), "REVOKE USER $1 PRIVILEGES READ_TIMESERIES ON "+db+".own.**", t.Name()))
	equal(t, state(query(t, conn, paged, 248)), "42501")
}

func TestPages(t *testing.T) {
	_, conn := connect(t)
	transaction := must(conn.Begin(t.Context()))
	must(transaction.Exec(t.Context(), "DECLARE pages CURSOR FOR "+paged, 10))
	for _, last := range []int32{110, 210, 250} {
		page := must(query(t, conn, "FETCH 100 FROM pages"))
		equal(t, page[len(page)-1][1], last)
	}
	equal(t, transaction.Commit(t.Context()), nil)
}

func TestCancel(t *testing.T) {
	_, conn := connect(t)
	cancelled := make(chan error)
	time.AfterFunc(time.Second, func() { cancelled <- conn.PgConn().CancelRequest(t.Context()) })
	endless := "SELECT count(n) FROM " + db + ".own.paged GROUP BY ([0, 100000000000), 1ms) HAVING count(n) > 1"
	equal(t, state(conn.Exec(t.Context(), endless)), "57014")
	equal(t, <-cancelled, nil)
	equal(t, conn.Ping(t.Context()), nil)
}

func TestCopy(t *testing.T) {
	_, conn := connect(t)
	rows := pgx.CopyFromRows([][]any{{time.Unix(1, 0), 1, "a,b"}, {time.Unix(2, 0), nil, "c"}})
	equal(t, must(conn.CopyFrom(t.Context(), pgx.Identifier{db, "own.copied"}, []string{"time", "n", "t"}, rows)), int64(2))
	var saved bytes.Buffer
	must(conn.PgConn().CopyTo(t.Context(), &saved, `COPY "`+db+`.own.copied" TO STDOUT CSV`))
	equal(t, saved.String(), "1970-01-01 00:00:01+00,1,\"a,b\"\n1970-01-01 00:00:02+00,,c\n")
}
