"""What the live tests share: running a program, and starting a gateway."""

import json
import os
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import psycopg


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, check=False, **options)
    assert done.returncode == 0, done.stderr + done.stdout[-3000:]
    return done.stdout


def tool(name):
    return str(Path(os.environ["PATHGATE_TEST_POSTGRES_BIN"], name))


def execute(url, *texts):
    with psycopg.connect(url, autocommit=True) as connection:
        for text in texts:
            connection.execute(text)


@contextmanager
def gateway(folder, backend, database):
    """Gives the URL of a user with every privilege."""
    command = [os.environ["PATHGATE_TEST_BINARY"], "serve", "--listen", "127.0.0.1:0", "--backend", backend]
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, stderr=log, env={"PATHGATE_LOG_FORMAT": "json"})
    try:
        while not (lines := [line for line in (folder / "log").read_text().splitlines() if '"listening"' in line]):
            assert process.poll() is None, (folder / "log").read_text()
            time.sleep(0.05)
        place = f"{json.loads(lines[0])['address']}/{database}"
        execute(f"postgresql://root:root@{place}", "CREATE USER alice 'pass1'", "GRANT USER alice PRIVILEGES ALL")
        yield f"postgresql://alice:pass1@{place}"
    finally:
        process.kill()
        process.wait()
