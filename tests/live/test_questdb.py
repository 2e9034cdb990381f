"""QuestDB's own syntax gives through the relay what it gives directly, and reads no column that was not checked."""

import os
import re

import psycopg2
import pytest
from support import execute, gateway

OWNER = "CREATE_TIMESERIES, ALTER_TIMESERIES, READ_TIMESERIES, INSERT_TIMESERIES, DELETE_TIMESERIES"
ROWS = (
    "SELECT x::timestamp ts, (x % 2)::int site, (x % 3)::int kind, x::double v, ({})::int secret FROM long_sequence(12)"
)
QUERIES = [
    "meter PIVOT ( sum ( v ) AS total FOR kind IN ( 0 AS zero , 1 ) GROUP BY site ) ORDER BY site",
    "SELECT * FROM meter WHERE v > 2 PIVOT ( max ( v ) FOR site IN ( 0 , 1 ) kind IN ( 1 ) ) p LIMIT 5",
    "SELECT * FROM ( SELECT site , v FROM meter ) PIVOT ( count ( v ) FOR site IN ( SELECT site FROM meter LIMIT 1 ) )",
    "DECLARE @c := v SELECT @c , k FROM ( DECLARE @c := kind SELECT @c k , v FROM meter )",
    (
        "DECLARE @c := v WITH w AS ( SELECT @c x FROM meter ) SELECT x FROM w "
        "UNION ALL SELECT x FROM ( DECLARE @n := 1 SELECT x + @n x FROM w )"
    ),
    "SELECT v FROM ( DECLARE @n := 3 SELECT v FROM meter WHERE v > @n )",
    "WITH Meter AS ( SELECT v FROM meter WHERE v > 3 ) SELECT v FROM Meter",
    "WITH METER AS ( SELECT v FROM meter WHERE v > 3 ) SELECT meter.v FROM meter",
    "WITH Meter AS ( SELECT v FROM meter WHERE v > 3 ) SELECT Meter.v FROM METER",
    (
        "SELECT c.relname FROM ( pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace ) "
        "WHERE c.relname = 'meter'"
    ),
]
WORDS = ["secret", "'secret'", '"secret"', "meter.secret", ", secret", "secret ,", "*", "meter.*", "5", "@c", "meter"]


def answer(url, text):
    connection = psycopg2.connect(url)
    connection.autocommit = True
    try:
        cursor = connection.cursor()
        cursor.execute(text)
        return [column.name for column in cursor.description], cursor.fetchall()
    except psycopg2.Error as error:
        return error.pgcode, str(error)
    finally:
        connection.close()


def fill(root, secret):
    execute(root, "DROP TABLE IF EXISTS meter", f"CREATE TABLE meter AS ({ROWS.format(secret)}) timestamp(ts)")


@pytest.fixture(scope="module")
def urls(tmp_path_factory):
    """Direct, root's, and that of a user who may read all of `meter` but `secret`, and owns `own*`."""
    backend = os.environ.get("PATHGATE_TEST_QUESTDB") or pytest.skip("PATHGATE_TEST_QUESTDB is not set")
    with gateway(tmp_path_factory.mktemp("questdb"), backend, "qdb") as relayed:
        root = relayed.replace("alice:pass1", "root:root")
        paths = ", ".join(f"root.public.meter.{column}" for column in ["site", "kind", "v"])
        execute(root, "CREATE USER bruno 'pass1'", f"GRANT USER bruno PRIVILEGES READ_TIMESERIES ON {paths}")
        execute(root, f"GRANT USER bruno PRIVILEGES {OWNER} ON root.public.own*.*")
        fill(root, "x % 2")
        yield backend.replace("questdb://", "postgresql://") + "/qdb", root, relayed.replace("alice", "bruno")


@pytest.mark.parametrize("text", QUERIES)
def test_a_query_has_the_direct_answer(urls, text):
    direct, _, bruno = urls
    assert isinstance(answer(direct, text)[1], list)
    assert answer(bruno, text) == answer(direct, text)


def test_no_answer_depends_on_a_closed_column(urls):
    _, root, bruno = urls
    texts = []
    for text in QUERIES[:6]:
        for token in re.finditer(r"\S+|$", text):
            ends = {token.start(), token.end()}
            texts += [f"{text[: token.start()]} {word} {text[end:]}" for word in WORDS for end in ends]
    before = {text: got for text in texts if isinstance((got := answer(bruno, text))[1], list)}
    assert len(before) > 50
    fill(root, "100 - x")
    assert [text for text, got in before.items() if answer(bruno, text) != got] == []


def test_an_owner_looks_after_a_table(urls):
    direct, root, bruno = urls
    execute(root, "DROP TABLE IF EXISTS own", "DROP TABLE IF EXISTS own_old")
    execute(bruno, "CREATE TABLE own (ts timestamp, s symbol, n int) timestamp(ts) PARTITION BY DAY BYPASS WAL")
    for action in ["SET TTL 3 DAYS", "ALTER COLUMN s ADD INDEX", "RENAME COLUMN n TO m", "ALTER COLUMN m TYPE long"]:
        execute(bruno, f"ALTER TABLE own {action}")
    execute(bruno, "RENAME TABLE own TO own_old", "CREATE TABLE own (LIKE own_old)", "VACUUM TABLE own")
    columns = answer(direct, """SELECT "column", type, indexed FROM table_columns('own')""")[1]
    assert columns == [("ts", "TIMESTAMP", False), ("s", "SYMBOL", True), ("m", "LONG", False)]
    assert answer(direct, "SELECT ttlValue FROM tables() WHERE table_name = 'own_old'")[1] == [(3,)]
    assert answer(bruno, "RENAME TABLE own TO other")[0] == "42501"
