"""psqlODBC, through unixODBC and pyodbc."""

from contextlib import closing
from datetime import UTC, datetime

import pyodbc
import pytest


@pytest.fixture
def client():
    return "odbc"


@pytest.fixture
def cursor(reader):
    login = {"server": reader.host, "port": reader.port, "uid": reader.user, "pwd": reader.password}
    with closing(pyodbc.connect(driver="PostgreSQL Unicode", database="pathgate", **login)) as connection:
        yield connection.cursor()


def test_tables_and_columns_are_listed(cursor, reader):
    tables = [(row.table_schem, row.table_name) for row in cursor.tables()]
    assert tables == [(reader.db, f"own.{name}") for name in ("copied", "paged", "typed")]
    columns = cursor.columns(schema=reader.db, table="own.typed")
    assert [(row.column_name, row.type_name, row.nullable) for row in columns] == [
        ("time", "timestamptz", 0),
        ("b", "bool", 1),
        ("d", "float8", 1),
        ("f", "float4", 1),
        ("i", "int4", 1),
        ("l", "int8", 1),
        ("t", "text", 1),
    ]
    assert cursor.columns(schema=reader.db, table="secret").fetchall() == []


def test_a_table_has_no_keys_or_indexes(cursor, reader):
    for listing in (cursor.primaryKeys, cursor.foreignKeys, cursor.statistics, cursor.rowIdColumns):
        assert listing(table="own.paged", schema=reader.db).fetchall() == []


def test_a_table_is_read_with_a_parameter_after_a_refusal(cursor, reader):
    with pytest.raises(pyodbc.Error, match="42501"):
        cursor.execute(f'SELECT s FROM "{reader.db}".secret')
    ((time, n),) = cursor.execute(f'SELECT * FROM "{reader.db}"."own.paged" WHERE n > ?', 249)
    assert (time.replace(tzinfo=UTC), n) == (datetime(1970, 1, 1, 0, 0, 0, 250000, UTC), 250)
