"""psql: scripts on its standard input, and a terminal where it takes one.

With PATHGATE_CLIENTS_PSQL=18, it is the psql of the server that tests/live/run has started.
"""

import os
import signal
import subprocess
import time

import pytest
from terminal import Terminal

VERSION = os.environ.get("PATHGATE_CLIENTS_PSQL", "")
PSQL = f"{os.environ['PATHGATE_TEST_POSTGRES_BIN']}/psql" if VERSION else "psql"


@pytest.fixture
def client():
    return f"psql{VERSION}"


def login(account):
    return {**os.environ, "PGUSER": account.user, "PGPASSWORD": account.password}


def psql(script, environment=None):
    """The lines that a script prints, errors included. Without a terminal, psql asks for passwords on its input."""
    done = subprocess.run(
        [PSQL, "-qAt", "-v", "VERBOSITY=sqlstate"],
        input=script,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=120,
        start_new_session=True,
        check=False,
    )
    return done.stdout.splitlines()


@pytest.fixture
def user(account):
    quoted = account.password.replace("'", "''")
    assert psql(f"CREATE USER {account.user} '{quoted}' \\; {account.grant};") == []
    return lambda script: psql(script, login(account))


def test_only_the_right_password_logs_in(user, account):
    assert user("SELECT current_user;") == [account.user]
    account.password = "wrong"
    assert "password" in user("SELECT 1;")[0]


def test_every_type_goes_in_and_comes_back(user, account, typed_rows):
    marks = [":'time'", ":b", ":i", ":l", ":f", ":d", ":'t'"]
    for row in typed_rows:
        quoted = (str(value).replace("\\", "\\\\").replace("'", "''") for value in row)
        script = "".join(f"\\set {name} '{value}'\n" for name, value in zip(["time", *"bilfdt"], quoted, strict=True))
        shown = [f"{row[0]:%Y-%m-%d} 05:06:07.008+00", "t" if row[1] else "f", *map(str, row[2:])]
        assert user(f"{script}{account.insert(marks)}; {account.query(marks)};") == ["|".join(shown)]


def test_a_refusal_and_a_revoke(user, account):
    revoke = f"\\! PGUSER=root PGPASSWORD=root psql -qc '{account.revoke}'"
    once = f"{account.paged} LIMIT 1;"
    lines = user(f"{account.secret}; {once}\n{revoke}\n{once}")
    assert [line[-5:] for line in lines] == ["42501", "+00|1", "42501"]


def test_fetch_count_reads_in_pages(user, account):
    assert len(user(f"\\set FETCH_COUNT 40\n{account.paged};")) == 250


def test_an_interrupt_cancels_the_query(user, account):
    command = [PSQL, "-c", r"\warn ready", "-c", account.endless]
    with subprocess.Popen(command, env=login(account), stderr=subprocess.PIPE, text=True) as process:
        process.stderr.readline()
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        assert "canceling statement" in process.communicate(timeout=60)[1]


def test_password_sets_a_hashed_password(user, account):
    assert not any("ERROR" in line for line in user("\\password\nnew_pass\nnew_pass\n"))
    account.password = "new_pass"
    assert user("SELECT 1;") == ["1"]


def test_listings_show_only_what_may_be_read(user, account):
    assert user("\\l") == ["pathgate|root|UTF8|libc|C|C|||" if VERSION else "pathgate|root|UTF8|C|C||libc|"]
    assert user("\\dn") == [f"{account.db}|root"]
    tables = [f"{account.db}|own.{name}|table|root" for name in ("copied", "paged", "typed")]
    assert user("\\dt") == user("\\d") == user(f'\\dt "{account.db}".*') == tables
    assert user('\\dt "own.p"*') == tables[1:2]
    assert user("\\du") == [f"{account.user}|" if VERSION else f"{account.user}||{{}}"]
    assert {account.user, "root"} <= {line.split("|")[0] for line in psql("\\du")}


def test_a_table_is_described(user, account):
    columns = ["time|timestamp with time zone||not null|", "n|integer|||"]
    assert user(f'\\d "{account.db}"."own.paged"') == user('\\d "own.paged"') == columns
    assert "Did not find" in user(f'\\set QUIET off\n\\d "{account.db}".secret')[0]


@pytest.mark.parametrize("command", ["l+", "dn+", "dt+", "du+", 'd+ "own.paged"', "dv", "di", "df", "dp", "dx"])
def test_other_listings_run(user, command):
    assert not any("ERROR" in line for line in user(f"\\{command}"))


def test_tab_completes_a_table(user, account):
    with Terminal([PSQL], {**login(account), "PSQL_HISTORY": os.devnull}) as terminal:
        terminal.expect("=> ")
        terminal.send(f'SELECT * FROM "{account.db}"."own.pa\t')
        terminal.expect('paged"')


def test_copy_in_and_out(user, account, tmp_path):
    data = 'time,n,t\n2024-01-01 00:00:00+00,1,"a,b"\n2024-01-02 00:00:00+00,,c\n'
    (tmp_path / "in").write_text(data)
    copy = f'\\copy "{account.db}.own.copied"'
    assert user(f"{copy} FROM {tmp_path}/in CSV HEADER\n{copy} TO {tmp_path}/out CSV HEADER") == []
    assert (tmp_path / "out").read_text() == data
    assert user(f'\\copy (SELECT t, n FROM "{account.db}"."own.copied" LIMIT 1) TO STDOUT CSV') == ['"a,b",1']
