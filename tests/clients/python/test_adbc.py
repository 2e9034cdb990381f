"""ADBC's PostgreSQL driver. It takes its types from the catalog, and reads results with a binary COPY."""

from urllib.parse import quote

import pyarrow
import pytest
from adbc_driver_postgresql import dbapi

TYPED = [
    ("time", pyarrow.timestamp("us", "UTC")),
    ("b", pyarrow.bool_()),
    ("d", pyarrow.float64()),
    ("f", pyarrow.float32()),
    ("i", pyarrow.int32()),
    ("l", pyarrow.int64()),
    ("t", pyarrow.string()),
]


@pytest.fixture
def client():
    return "adbc"


@pytest.fixture
def connection(reader):
    url = f"postgresql://{reader.user}:{quote(reader.password)}@{reader.host}:{reader.port}/pathgate"
    with dbapi.connect(url) as connection:
        yield connection


def test_objects_are_listed(connection, reader):
    (catalog,) = connection.adbc_get_objects().read_all().to_pylist()
    (schema,) = catalog["catalog_db_schemas"]
    assert schema["db_schema_name"] == reader.db
    columns = {
        table["table_name"]: [column["column_name"] for column in table["table_columns"]]
        for table in schema["db_schema_tables"]
    }
    assert columns == {"own.copied": ["time", "n", "t"], "own.paged": ["time", "n"], "own.typed": ["time", *"bdfilt"]}


def test_a_table_has_arrow_types(connection, reader):
    schema = connection.adbc_get_table_schema("own.typed", db_schema_filter=reader.db)
    assert [(field.name, field.type) for field in schema] == TYPED
    with pytest.raises(dbapi.ProgrammingError, match="does not exist"):
        connection.adbc_get_table_schema("secret", db_schema_filter=reader.db)


def test_every_type_goes_in_and_comes_back(connection, reader, typed_rows):
    with connection.cursor() as cursor:
        cursor.executemany(reader.insert([f"${number}" for number in range(1, 8)]), typed_rows)
        cursor.execute(f'SELECT time, b, i, l, f, d, t FROM "{reader.db}"."own.typed"')
        assert cursor.fetchall() == typed_rows


def test_a_table_is_read_with_a_parameter(connection, reader):
    with connection.cursor() as cursor:
        cursor.execute(f'SELECT * FROM "{reader.db}"."own.paged" WHERE n > $1', [248])
        assert cursor.fetch_arrow_table()["n"].to_pylist() == [249, 250]
