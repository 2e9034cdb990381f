"""Runs an interactive program on a terminal."""

import fcntl
import os
import pty
import re
import select
import struct
import subprocess
import termios
import time

ESCAPES = re.compile(r"\x1b\[[0-9;?]*[ -/]*[@-~]")


class Terminal:
    def __init__(self, command, environment):
        self.ours, self.theirs = pty.openpty()
        fcntl.ioctl(self.theirs, termios.TIOCSWINSZ, struct.pack("4H", 50, 200, 0, 0))
        ends = {"stdin": self.theirs, "stdout": self.theirs, "stderr": self.theirs}
        self.process = subprocess.Popen(command, env={**environment, "TERM": "xterm"}, **ends)
        self.received = b""
        self.start = 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        os.close(self.ours)
        os.close(self.theirs)

    def shown(self, start=0):
        return ESCAPES.sub("", self.received[start:].decode(errors="replace"))

    def send(self, keys):
        self.start = len(self.received)
        os.write(self.ours, keys.encode())

    def shows(self, text, seconds):
        """Whether the text appears in time, after the last keys that were sent."""
        end = time.monotonic() + seconds
        while text not in self.shown(self.start):
            if not select.select([self.ours], [], [], max(0, end - time.monotonic()))[0]:
                return False
            self.received += os.read(self.ours, 4096)
        return True

    def expect(self, text):
        assert self.shows(text, 30), self.shown()
