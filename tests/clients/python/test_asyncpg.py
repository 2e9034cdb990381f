"""asyncpg through its pool. It describes every statement first, and then speaks binary only."""

import asyncio
import io

import asyncpg
import pytest

MARKS = [f"${number}" for number in range(1, 8)]


@pytest.fixture
def client():
    return "asyncpg"


@pytest.fixture
def run():
    with asyncio.Runner() as runner:
        yield lambda awaitable: runner.run(asyncio.wait_for(awaitable, 120))


@pytest.fixture
def root(run):
    connection = run(asyncpg.connect())
    yield connection
    run(connection.close())


@pytest.fixture
def pool(run, root, account):
    async def create():
        await root.execute("CREATE USER $1 $2", account.user, account.password)
        await root.execute(account.grant)
        return await asyncpg.create_pool(user=account.user, password=account.password)

    pool = run(create())
    yield pool
    run(pool.close())


def test_only_the_right_password_logs_in(run, pool, account):
    assert run(pool.fetchval("SELECT current_user")) == account.user
    with pytest.raises(asyncpg.InvalidPasswordError):
        run(asyncpg.connect(user=account.user, password="wrong"))


def test_authority_statements_in_a_batch(run, root, account):
    names = [f"{account.user}_{letter}" for letter in "abc"]
    run(root.executemany("CREATE USER $1 $2", [(name, "pass1") for name in names]))
    run(root.execute(f"CREATE ROLE {account.user}; GRANT {account.user} TO {names[1]}"))
    assert run(root.fetchval("LIST USER OF ROLE $1", account.user)) == names[1]


def test_every_type_goes_in_and_comes_back(run, pool, account, typed_rows):
    for row in typed_rows:
        assert run(pool.execute(account.insert(MARKS), *row)) == "INSERT 0 1"
        assert tuple(run(pool.fetchrow(account.query(MARKS), *row))) == row


def test_the_connection_works_after_a_refusal(run, pool, account):
    with pytest.raises(asyncpg.InsufficientPrivilegeError):
        run(pool.fetch(account.secret))
    assert len(run(pool.fetch(account.paged))) == 250


def test_a_revoke_reaches_the_next_run(run, pool, root, account):
    assert len(run(pool.fetch(account.paged + " WHERE n > $1", 248))) == 2
    run(root.execute(account.revoke))
    with pytest.raises(asyncpg.InsufficientPrivilegeError):
        run(pool.fetch(account.paged + " WHERE n > $1", 248))


def test_a_cursor_fetches_in_pages(run, pool, account):
    async def read():
        async with pool.acquire() as connection, connection.transaction():
            cursor = await connection.cursor(account.paged)
            await cursor.forward(5)
            return (await cursor.fetchrow())[1], [row[1] async for row in connection.cursor(account.paged, prefetch=40)]

    assert run(read()) == (6, list(range(1, 251)))


def test_a_timeout_cancels_the_query(run, pool, account):
    async def cancel():
        async with pool.acquire() as connection:
            with pytest.raises(TimeoutError):
                await connection.fetch(account.endless, timeout=1)
            return await connection.fetchval("SELECT 1")

    assert run(cancel()) == 1


def test_the_pool_resets_a_connection(run, pool):
    assert run(pool.execute("SET TIME ZONE 'Asia/Tokyo'")) == "SET"
    assert run(pool.fetchval("SHOW TimeZone")) == "UTC"


def test_jit_is_turned_off_at_login(run, reader):
    settings = {"jit": "off", "plan_cache_mode": "force_custom_plan"}
    connection = run(asyncpg.connect(user=reader.user, password=reader.password, server_settings=settings))
    try:
        assert {name: run(connection.fetchval(f"SHOW {name}")) for name in settings} == settings
        columns = "SELECT column_name FROM information_schema.columns WHERE table_name = $1"
        assert [name for (name,) in run(connection.fetch(columns, "own.paged"))] == ["time", "n"]
        assert len(run(connection.fetch(f'SELECT * FROM "{reader.db}"."own.paged"'))) == 250
    finally:
        run(connection.close())


def test_binary_copy_in_and_csv_out(run, pool, account, typed_rows):
    records, saved = [(typed_rows[0][0], 1, "a,b")], io.BytesIO()
    table = {"table_name": "own.copied", "schema_name": account.db}
    assert run(pool.copy_records_to_table(**table, records=records)) == "COPY 1"
    run(pool.copy_from_table(**table, output=saved, format="csv"))
    assert saved.getvalue() == b'2024-03-04 05:06:07.008+00,1,"a,b"\n'
