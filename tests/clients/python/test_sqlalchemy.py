"""SQLAlchemy's inspector and Core, and pandas on top, over both psycopg drivers."""

import threading

import pandas as pd
import pytest
import sqlalchemy as sa

MARKS = [f":{name}" for name in ["time", *"bilfdt"]]


@pytest.fixture
def client():
    return "sqlalchemy"


@pytest.fixture(params=["postgresql", "postgresql+psycopg2"])
def root(request):
    engine = sa.create_engine(f"{request.param}://")
    with engine.connect() as connection:
        yield connection
    engine.dispose()


@pytest.fixture
def engine(root, account):
    root.execute(sa.text("CREATE USER :user :password"), {"user": account.user, "password": account.password})
    root.execute(sa.text(account.grant))
    engine = sa.create_engine(root.engine.url.set(username=account.user, password=account.password), pool_pre_ping=True)
    yield engine
    engine.dispose()


def state(connection, statement):
    with pytest.raises(sa.exc.DBAPIError) as caught:
        connection.execute(statement)
    connection.rollback()
    return caught.value.orig.diag.sqlstate


def reflect(engine, account, name):
    return sa.Table(name, sa.MetaData(), schema=account.db, autoload_with=engine)


def test_authority_statements_in_a_batch(root, account):
    names = [f"{account.user}_{letter}" for letter in "abc"]
    root.execute(sa.text("CREATE ROLE :name"), [{"name": name} for name in names])
    assert set(names) <= set(root.scalars(sa.text("LIST ROLE")))


def test_the_inspector_shows_only_what_may_be_read(engine, account):
    inspector = sa.inspect(engine)
    assert inspector.get_schema_names() == [account.db]
    assert sorted(inspector.get_table_names(account.db)) == ["own.copied", "own.paged", "own.typed"]
    assert inspector.get_view_names(account.db) == []
    assert [inspector.has_table(name, account.db) for name in ("own.typed", "secret")] == [True, False]
    columns = {column["name"]: str(column["type"]) for column in inspector.get_columns("own.typed", account.db)}
    numbers = {"i": "INTEGER", "l": "BIGINT", "f": "REAL", "d": "DOUBLE PRECISION"}
    assert columns == {"time": "TIMESTAMP", "b": "BOOLEAN", "t": "TEXT", **numbers}
    with pytest.raises(sa.exc.NoSuchTableError):
        inspector.get_columns("secret", account.db)


def test_a_whole_schema_is_reflected(engine, account):
    metadata = sa.MetaData()
    metadata.reflect(engine, schema=account.db)
    assert [column.name for column in metadata.tables[f"{account.db}.own.paged"].columns] == ["time", "n"]


def test_every_type_goes_in_and_comes_back(engine, account, typed_rows):
    table = reflect(engine, account, "own.typed")
    with engine.begin() as connection:
        for row in typed_rows:
            values = dict(zip(["time", *"bilfdt"], row, strict=True))
            connection.execute(table.insert().values(values))
            assert connection.execute(sa.select(table).filter_by(**values)).mappings().one() == values
            assert connection.execute(sa.text(account.query(MARKS)), values).one() == row


def test_core_sorts_pages_and_aggregates(engine, account):
    table = reflect(engine, account, "own.paged")
    with engine.connect() as connection:
        newest = sa.select(table.c.n.label("x")).where(table.c.n < 100).order_by(table.c.time.desc())
        assert connection.scalars(newest.limit(2).offset(1)).all() == [98, 97]
        assert connection.scalar(sa.select(sa.func.count()).select_from(table)) == 250
        assert connection.execute(sa.select(sa.func.max(table.c.n), sa.func.min(table.c.n))).one() == (250, 1)
        pages = connection.execution_options(yield_per=100).execute(sa.select(table)).partitions()
        assert [len(page) for page in pages] == [100, 100, 50]


def test_a_refusal_and_a_revoke(engine, root, account):
    with engine.connect() as connection:
        assert state(connection, sa.text(account.secret)) == "42501"
        assert len(connection.execute(sa.text(account.paged)).all()) == 250
        root.execute(sa.text(account.revoke.replace("READ_TIMESERIES", "READ_TIMESERIES, INSERT_TIMESERIES")))
        assert state(connection, sa.text(account.paged)) == "42501"
    assert sa.inspect(engine).get_schema_names() == []


def test_a_cancel_ends_the_query(engine, account):
    with engine.connect() as connection:
        threading.Timer(1, connection.connection.dbapi_connection.cancel).start()
        assert state(connection, sa.text(account.endless)) == "57014"


def test_pandas_writes_and_reads_a_frame(engine, account):
    frame = pd.DataFrame({"time": pd.to_datetime([1, 2], unit="s", utc=True), "n": [5, 6], "t": ["a", "b"]})
    frame.to_sql("own.copied", engine, schema=account.db, if_exists="append", index=False)
    assert pd.read_sql_table("own.copied", engine, schema=account.db).to_dict() == frame.to_dict()
    assert list(pd.read_sql(account.paged, engine).columns) == ["time", f"{account.db}.own.paged.n"]


def test_pandas_makes_a_new_table_and_replaces_it(engine, root, account):
    privileges = "CREATE_TIMESERIES, DELETE_TIMESERIES"
    root.execute(sa.text(f"GRANT USER {account.user} PRIVILEGES {privileges} ON {account.db}.own.**"))
    times = pd.to_datetime([1, 2], unit="s", utc=True).rename("time")
    frame = pd.DataFrame({"heat": [1.5, 2.5], "n": [5, 6], "ok": [True, False], "t": ["a", "b"]}, index=times)
    try:
        for rows, if_exists in [(frame, "fail"), (frame[["n"]].tail(1), "replace")]:
            rows.to_sql("own.made", engine, schema=account.db, if_exists=if_exists)
            stored = pd.read_sql_table("own.made", engine, schema=account.db, index_col="time")
            assert stored.to_dict() == rows.to_dict()
    finally:
        root.execute(sa.text(f'DROP TABLE IF EXISTS "{account.db}"."own.made"'))
