"""What the Python tests share. tests/clients/run starts the gateway and sets PGHOST, PGPORT and root's login."""

import itertools
import os
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import psycopg
import pytest

NUMBERS = itertools.count()


@dataclass
class Account:
    """A user who is yet to be created, and the statements about their client's database."""

    db: str
    user: str
    password: str = "it's_pass1"
    host: str = os.environ["PGHOST"]
    port: int = int(os.environ["PGPORT"])

    @property
    def grant(self):
        return f"GRANT USER {self.user} PRIVILEGES READ_TIMESERIES, INSERT_TIMESERIES ON {self.db}.own.**"

    @property
    def revoke(self):
        return f"REVOKE USER {self.user} PRIVILEGES READ_TIMESERIES ON {self.db}.own.**"

    @property
    def paged(self):
        return f"SELECT n FROM {self.db}.own.paged"

    @property
    def secret(self):
        return f"SELECT s FROM {self.db}.secret"

    @property
    def endless(self):
        """Gives no row, and runs until it is cancelled."""
        return f"SELECT count(n) FROM {self.db}.own.paged GROUP BY ([0, 100000000000), 1ms) HAVING count(n) > 1"

    def insert(self, marks):
        return f"INSERT INTO {self.db}.own.typed(time, b, i, l, f, d, t) VALUES ({', '.join(marks)})"

    def query(self, marks):
        tests = (f"{name} = {mark}" for name, mark in zip(["time", *"bilfdt"], marks, strict=True))
        return f"SELECT b, i, l, f, d, t FROM {self.db}.own.typed WHERE {' AND '.join(tests)}"


@pytest.fixture
def account(client):
    return Account(f"root.clients.{client}", f"{client}_{next(NUMBERS)}")


@pytest.fixture
def reader(account):
    """The account, created and with its grant."""
    with psycopg.connect(autocommit=True) as root:
        root.execute(f"CREATE USER {account.user} %s", [account.password])
        root.execute(account.grant)
    return account


@pytest.fixture
def typed_rows():
    """Ten rows with a value of every type, which is enough for a driver to prepare and go over to binary."""
    start = datetime(2024, 3, 4, 5, 6, 7, 8000, UTC)
    text = "温度'); DROP USER root; -- \\ \""
    return [(start + timedelta(days=n), n % 2 == 0, -n, 2**60 + n, n + 0.5, n + 0.25, text) for n in range(10)]
