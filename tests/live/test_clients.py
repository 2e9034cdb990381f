"""Stock clients get through the relay, as a user other than root, what they get from the backend directly."""

import asyncio
import io
import os
import subprocess
from pathlib import Path
from urllib.parse import urlsplit

import asyncpg
import psycopg
import psycopg2
import pytest
import sqlalchemy
from support import execute, gateway, run, tool

NAME = f"clients_{os.getpid()}"
TABLES = """
CREATE TYPE mood AS ENUM ('up', 'down');
CREATE TABLE site (id serial PRIMARY KEY, name text UNIQUE NOT NULL, mood mood, tags text[], extra jsonb);
CREATE TABLE reading (site int REFERENCES site, ts timestamptz DEFAULT now(), v float8 CHECK (v >= 0));
CREATE INDEX ON reading (ts);
CREATE VIEW latest AS SELECT site, max(ts) FROM reading GROUP BY 1;
CREATE MATERIALIZED VIEW total AS SELECT count(*) FROM reading;
CREATE TABLE parted (k int) PARTITION BY RANGE (k);
CREATE TABLE part PARTITION OF parted DEFAULT;
CREATE FUNCTION twice(int) RETURNS int LANGUAGE sql AS 'SELECT 2 * $1';
COMMENT ON COLUMN reading.v IS 'volts';
INSERT INTO site (name, mood, tags, extra) VALUES ('a', 'up', '{x,y}', '{"k": 1}');
INSERT INTO reading SELECT 1, to_timestamp(n), n FROM generate_series(1, 250) n;
"""


@pytest.fixture(scope="module")
def postgres(tmp_path_factory):
    """The direct URL and the relayed one."""
    superuser = os.environ.get("PATHGATE_TEST_POSTGRES") or pytest.skip("PATHGATE_TEST_POSTGRES is not set")
    role = f"SET password_encryption = md5; CREATE ROLE {NAME} LOGIN PASSWORD 'pw'"
    execute(superuser, role, f"CREATE DATABASE {NAME} OWNER {NAME}")
    direct = f"postgresql://{NAME}:pw@127.0.0.1:{urlsplit(superuser).port}/{NAME}"
    execute(direct, TABLES)
    with gateway(tmp_path_factory.mktemp("postgres"), direct, NAME) as relayed:
        yield direct, relayed


@pytest.fixture(scope="module")
def questdb(tmp_path_factory):
    backend = os.environ.get("PATHGATE_TEST_QUESTDB") or pytest.skip("PATHGATE_TEST_QUESTDB is not set")
    direct = backend.replace("questdb://", "postgresql://") + "/qdb"
    rows = "SELECT 1 site, x::timestamp ts, x::double v FROM long_sequence(250)"
    execute(direct, "DROP TABLE IF EXISTS reading", f"CREATE TABLE reading AS ({rows}) timestamp(ts)")
    with gateway(tmp_path_factory.mktemp("questdb"), backend, "qdb") as relayed:
        yield direct, relayed


@pytest.fixture(params=["postgres", "questdb"])
def either(request):
    return request.getfixturevalue(request.param)


def same(urls, ask):
    direct, relayed = map(ask, urls)
    assert direct and relayed == direct


DESCRIPTIONS = r"""\d,\dt,\dt+,\d site,\d+ reading,\d latest,\d+ latest,\d+ parted,\d part,\d site_pkey,\di,\di+,\dv,\ds
\dn,\dn+,\df,\df+,\dT,\dT+,\dx,\dp,\dP,\dD,\da,\do,\dd,\dm,\sf twice,\sv latest,\l clients*,\du clients*
\dA,\dAc,\dAf,\dAo btree integer_ops,\dAp btree integer_ops,\db,\dc,\dC,\ddp,\des,\det,\deu,\dew,\dF,\dFd,\dFp,\dFt
\dl,\dL,\dO,\dRp,\dRs,\dX,\dy,\z,\d site_id_seq,\dconfig work_mem,\dconfig+ work_mem"""


@pytest.mark.parametrize("command", DESCRIPTIONS.replace("\n", ",").split(","))
def test_psql_describes(postgres, command):
    same(postgres, lambda url: run(tool("psql"), "-X", url, "-c", command))


@pytest.mark.parametrize("mode", ["simple", "extended", "prepared"])
def test_pgbench(postgres, mode):
    direct, relayed = postgres
    run(tool("pgbench"), "-i", "-q", "-I", "dtg", relayed)
    execute(direct, "CREATE INDEX ON pgbench_accounts (aid)")
    assert "processed: 100/100" in run(tool("pgbench"), "-n", "-M", mode, "-c", "2", "-t", "50", relayed)
    with psycopg.connect(direct) as connection:
        assert connection.execute("SELECT count(*) FROM pgbench_history").fetchone() == (100,)


@pytest.fixture
def limited(postgres):
    """The direct URL, and that of a user who may use only the columns of pgbench's tables that its script names."""
    direct, relayed = postgres
    run(tool("pgbench"), "-i", "-q", direct)
    columns = {"accounts": "aid abalance", "tellers": "tid tbalance", "branches": "bid bbalance"}
    columns["history"] = "tid bid aid delta mtime"
    paths = ", ".join(f"root.public.pgbench_{table}.{name}" for table in columns for name in columns[table].split())
    root = relayed.replace("alice:pass1", "root:root")
    privileges = "READ_TIMESERIES, INSERT_TIMESERIES, DELETE_TIMESERIES"
    # The tables were made around the gateway. DDL through it has the catalog read at once.
    execute(root, "COMMENT ON TABLE pgbench_tellers IS NULL")
    execute(root, "CREATE USER bruno 'pass1'", f"GRANT USER bruno PRIVILEGES {privileges} ON {paths}")
    yield direct, relayed.replace("alice", "bruno")
    execute(root, "DROP USER bruno")


@pytest.mark.parametrize("mode", ["simple", "extended", "prepared"])
def test_pgbench_with_some_columns(limited, mode):
    direct, relayed = limited
    assert "processed: 100/100" in run(tool("pgbench"), "-n", "-M", mode, "-c", "2", "-t", "50", relayed)
    sums = "SELECT count(*), sum(delta) = (SELECT sum(abalance) FROM pgbench_accounts) FROM pgbench_history"
    assert run(tool("psql"), "-XAt", direct, "-c", sums) == "100|t\n"


def test_psql_with_some_columns(limited):
    def psql(url, text):
        done = subprocess.run([tool("psql"), "-X", url, "-c", text], capture_output=True, text=True, check=False)
        return done.stdout + done.stderr

    for text in [
        r"\d pgbench_tellers",
        "SELECT tid, tbalance + 1 FROM pgbench_tellers GROUP BY tid ORDER BY 1",
        "EXPLAIN SELECT abalance FROM pgbench_accounts WHERE aid = 7",
        r"\copy pgbench_tellers (tid) to stdout",
        "SELECT tid FROM pgbench_tellers WHERE tid = 'x'",
    ]:
        same(limited, lambda url, text=text: psql(url, text))
    assert "add privilege READ_TIMESERIES" in psql(limited[1], "SELECT filler FROM pgbench_tellers")


def test_pgjdbc(either):
    def ask(url):
        parts = urlsplit(url)
        jdbc = f"jdbc:postgresql://127.0.0.1:{parts.port}{parts.path}?user={parts.username}&password={parts.password}"
        return run("java", "-XX:TieredStopAtLevel=1", str(Path(__file__).with_name("Probe.java")), jdbc).splitlines()

    same(either, ask)


def test_psycopg_reads(either):
    def ask(url):
        with psycopg.connect(url) as connection:
            found = [connection.execute("SELECT v FROM reading WHERE v = %s", [n]).fetchall() for n in range(8)]
            connection.commit()
            with connection.pipeline():
                cursors = [connection.execute("SELECT v FROM reading WHERE v = %s", [n]) for n in range(8)]
            return found + [cursor.fetchall() for cursor in cursors]

    same(either, ask)


def test_psycopg_writes_copies_and_scrolls(postgres):
    def ask(url):
        with psycopg.connect(url) as connection, connection.transaction(force_rollback=True):
            cursor = connection.cursor()
            cursor.executemany("INSERT INTO reading (site, v) VALUES (%s, %s)", [(1, n) for n in range(50)])
            with cursor.copy("COPY reading (site, v) FROM STDIN") as copy:
                copy.write_row((1, 0.5))
            with pytest.raises(psycopg.errors.CheckViolation), connection.transaction():
                cursor.execute("UPDATE reading SET v = -1")
            with connection.cursor("named") as named:
                return [named.execute("SELECT v FROM reading ORDER BY v").fetchmany(3), list(named)]

    same(postgres, ask)


def test_psycopg2(postgres):
    def ask(url):
        with psycopg2.connect(url) as connection, connection.cursor() as cursor:
            cursor.copy_expert("COPY site TO STDOUT WITH CSV HEADER", out := io.StringIO())
            cursor.execute("SELECT * FROM site WHERE name = %s", ["a"])
            return out.getvalue(), cursor.fetchall()

    same(postgres, ask)


def test_asyncpg_reads_through_a_pool(either):
    async def ask(url):
        async with asyncpg.create_pool(url, min_size=1, max_size=1) as pool:
            return [await pool.fetchval("SELECT sum(v) FROM reading WHERE v > $1", float(n)) for n in range(3)]

    same(either, lambda url: asyncio.run(ask(url)))


def test_asyncpg_types_cursors_and_copy(postgres):
    async def ask(url):
        connection = await asyncpg.connect(url)
        await connection.transaction().start()
        await connection.copy_records_to_table("reading", records=[(1, 0.5)], columns=["site", "v"])
        await connection.executemany("INSERT INTO reading (site, v) VALUES ($1, $2)", [(1, 2.5), (1, 3.5)])
        rows = [tuple(row) async for row in connection.cursor("SELECT v FROM reading ORDER BY v", prefetch=100)]
        rows += map(tuple, await connection.fetch("SELECT *, ARRAY[mood] FROM site"))
        await connection.close()
        return rows

    same(postgres, lambda url: asyncio.run(ask(url)))


@pytest.mark.parametrize("driver", ["psycopg", "psycopg2"])
def test_sqlalchemy_reflects_and_defines(postgres, driver):
    def ask(url):
        engine = sqlalchemy.create_engine(url.replace("postgresql:", f"postgresql+{driver}:"))
        metadata = sqlalchemy.MetaData()
        metadata.reflect(engine, views=True)
        found = [str(sqlalchemy.schema.CreateTable(table).compile(engine)) for table in metadata.sorted_tables]
        key = sqlalchemy.Column("id", sqlalchemy.Integer, primary_key=True)
        note = sqlalchemy.Table("note", sqlalchemy.MetaData(), key, sqlalchemy.Column("v", sqlalchemy.Text, index=True))
        with engine.begin() as connection:
            note.create(connection, checkfirst=True)
            found += connection.execute(note.insert().returning(note), [{"v": "a"}, {"v": "b"}]).all()
            note.drop(connection)
        return found

    same(postgres, ask)
