"""psycopg 3 and psycopg2, with their default settings."""

import io
import threading
from contextlib import closing

import psycopg
import psycopg2
import pytest

DRIVERS = {"psycopg": psycopg, "psycopg2": psycopg2}
MARKS = ["%s"] * 7


@pytest.fixture(params=DRIVERS)
def client(request):
    return request.param


@pytest.fixture
def root(client):
    with closing(DRIVERS[client].connect("")) as connection:
        connection.autocommit = True
        yield connection.cursor()


@pytest.fixture
def connection(client, root, account):
    root.execute("CREATE USER %s %s", (account.user, account.password))
    root.execute(account.grant)
    with closing(DRIVERS[client].connect(user=account.user, password=account.password)) as connection:
        yield connection


def rows(connection, text, values=None):
    cursor = connection.cursor()
    cursor.execute(text, values)
    return cursor.fetchall()


def state(action, *arguments):
    with pytest.raises((psycopg.Error, psycopg2.Error)) as caught:
        action(*arguments)
    return caught.value.diag.sqlstate


def test_only_the_right_password_logs_in(client, connection, account):
    assert rows(connection, "SELECT current_user") == [(account.user,)]
    with pytest.raises(DRIVERS[client].OperationalError, match="password"):
        DRIVERS[client].connect(user=account.user, password="wrong")


def test_authority_statements_in_a_batch(root, account):
    names = [f"{account.user}_{letter}" for letter in "abc"]
    root.executemany("CREATE USER %s %s", [(name, "pass1") for name in names])
    root.execute(f"CREATE ROLE {account.user}; GRANT {account.user} TO {names[1]}")
    root.execute("LIST USER OF ROLE %s", (account.user,))
    assert root.fetchall() == [(names[1],)]


def test_every_type_goes_in_and_comes_back(connection, account, typed_rows):
    for row in typed_rows:
        connection.cursor().execute(account.insert(MARKS), row)
        assert rows(connection, account.query(MARKS), row) == [row]


def test_the_connection_works_after_a_refusal(connection, account):
    assert state(rows, connection, account.secret) == "42501"
    assert state(rows, connection, account.paged) == "25P02"
    connection.rollback()
    assert len(rows(connection, account.paged)) == 250


def test_a_revoke_reaches_the_next_run(connection, root, account):
    for _ in range(10):
        assert len(rows(connection, account.paged + " WHERE n > %s", (248,))) == 2
    root.execute(account.revoke)
    assert state(rows, connection, account.paged + " WHERE n > %s", (248,)) == "42501"


def test_a_named_cursor_fetches_in_pages(connection, account):
    with connection.cursor("pages") as cursor:
        cursor.execute(account.paged + " WHERE n > %s", (10,))
        assert [n for _, n in cursor.fetchmany(3)] == [11, 12, 13]
        cursor.scroll(7)
        assert cursor.fetchone()[1] == 21
        cursor.itersize = 100
        assert [n for _, n in cursor] == list(range(22, 251))


def test_a_held_cursor_outlives_a_commit_but_not_a_revoke(connection, root, account):
    with connection.cursor("held", withhold=True) as cursor:
        cursor.execute(account.paged)
        connection.commit()
        assert len(cursor.fetchmany(5)) == 5
        root.execute(account.revoke)
        assert state(cursor.fetchmany, 5) == "42501"
        connection.rollback()


def test_a_cancel_ends_the_query(connection, account):
    timer = threading.Timer(1, connection.cancel)
    timer.start()
    assert state(rows, connection, account.endless) == "57014"
    timer.join()
    connection.rollback()
    assert rows(connection, "SELECT 1") == [(1,)]


def test_a_rollback_after_a_write_warns(client, connection, account):
    notices = getattr(connection, "notices", [])
    if client == "psycopg":
        connection.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    connection.cursor().execute(f"INSERT INTO {account.db}.own.typed(time, i) VALUES (1, 1)")
    connection.rollback()
    assert "cannot roll back" in notices[0]


def test_copy_in_and_out(client, connection, account):
    device, data = f'"{account.db}.own.copied"', 'time,n,t\n2024-01-01 00:00:00+00,1,"a,b"\n2024-01-02 00:00:00+00,,c\n'
    load, save = (f"COPY {device} {way} (FORMAT csv, HEADER)" for way in ("FROM STDIN", "TO STDOUT"))
    cursor, saved = connection.cursor(), io.BytesIO()
    if client == "psycopg2":
        cursor.copy_expert(load, io.StringIO(data))
        cursor.copy_expert(save, saved)
    else:
        with cursor.copy(load) as copy:
            copy.write(data)
        with cursor.copy(save) as copy:
            saved.writelines(copy)
    assert saved.getvalue().decode() == data


@pytest.mark.parametrize("client", ["psycopg"])
def test_binary_results_and_pipelined_inserts(connection, account, typed_rows):
    cursor = connection.cursor(binary=True)
    cursor.executemany(account.insert(MARKS), typed_rows)
    assert [cursor.execute(account.query(MARKS), row).fetchone() for row in typed_rows] == typed_rows
