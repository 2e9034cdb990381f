"""pgcli on a terminal. It reads the catalog in the background, to complete names."""

import os

import pytest
from terminal import Terminal


@pytest.fixture
def client():
    return "pgcli"


@pytest.fixture
def pgcli(reader, tmp_path):
    (tmp_path / "config").write_text("[main]\nkeyring = False\nenable_pager = False\n")
    login = {"PGUSER": reader.user, "PGPASSWORD": reader.password}
    environment = {**os.environ, **login, "XDG_CONFIG_HOME": str(tmp_path), "PROMPT_TOOLKIT_NO_CPR": "1"}
    with Terminal(["pgcli", "--pgclirc", tmp_path / "config"], environment) as terminal:
        terminal.expect("pathgate>")
        yield terminal
        assert "Traceback" not in terminal.shown()


def test_a_table_is_completed(pgcli, reader):
    # The names are there only once the whole catalog has been read.
    for _ in range(30):
        pgcli.send(f'\x15SELECT * FROM "{reader.db}".')
        if pgcli.shows("own.paged", 1):
            break
    pgcli.expect("own.paged")
    assert "secret" not in pgcli.shown()


def test_tables_are_listed_described_and_read(pgcli, reader):
    for command, shown in [
        ("\\dt", "own.typed"),
        (f'\\d "{reader.db}"."own.paged"', "timestamp with time zone"),
        ('\\d+ "own.paged"', "plain"),
        (f'SELECT * FROM "{reader.db}"."own.paged" WHERE n > 240;', "SELECT 10"),
    ]:
        pgcli.send(f"{command}\r")
        pgcli.expect(shown)
        pgcli.expect("Time: ")
    assert "secret" not in pgcli.shown()
