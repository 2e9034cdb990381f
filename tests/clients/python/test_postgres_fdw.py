"""postgres_fdw, in the server that tests/live/run has started."""

import os
from datetime import UTC, datetime

import psycopg
import pytest
from psycopg import sql


@pytest.fixture
def client():
    return "fdw"


@pytest.fixture
def server(reader):
    """A connection to PostgreSQL, in a transaction that has imported the user's tables."""
    setup = sql.SQL("""
        CREATE EXTENSION postgres_fdw;
        CREATE SERVER gateway FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host {}, port {}, dbname 'pathgate');
        CREATE USER MAPPING FOR CURRENT_USER SERVER gateway OPTIONS (user {}, password {});
        IMPORT FOREIGN SCHEMA {} FROM SERVER gateway INTO public
    """).format(reader.host, str(reader.port), reader.user, reader.password, sql.Identifier(reader.db))
    with psycopg.connect(os.environ["PATHGATE_TEST_POSTGRES"]) as server, server.transaction(force_rollback=True):
        server.execute(setup)
        yield server


def test_the_readable_tables_are_imported(server):
    columns = """SELECT table_name, string_agg(column_name || ' ' || udt_name, ', ' ORDER BY ordinal_position)
        FROM information_schema.columns WHERE table_schema = 'public' GROUP BY 1"""
    assert dict(server.execute(columns).fetchall()) == {
        "own.copied": "time timestamptz, n int4, t text",
        "own.paged": "time timestamptz, n int4",
        "own.typed": "time timestamptz, b bool, d float8, f float4, i int4, l int8, t text",
    }


def test_a_table_is_read_in_pages(server):
    rows = server.execute('SELECT * FROM "own.paged"').fetchall()
    assert [n for _, n in rows] == list(range(1, 251))
    assert rows[0][0] == datetime(1970, 1, 1, 0, 0, 0, 1000, UTC)


def test_a_table_is_joined_to_local_rows(server):
    joined = """SELECT label, n FROM "own.paged" JOIN (VALUES (7, 'a'), (300, 'b')) local (n, label) USING (n)"""
    assert server.execute(joined).fetchall() == [("a", 7)]


def test_a_condition_an_order_and_a_limit_are_pushed_down(server):
    latest = """SELECT n FROM "own.paged" WHERE time > '1970-01-01 00:00:00.1Z' AND n < 200
        ORDER BY time DESC LIMIT 2"""
    assert server.execute(latest).fetchall() == [(199,), (198,)]
    assert server.execute('SELECT count(*) FROM "own.paged"').fetchall() == [(250,)]
