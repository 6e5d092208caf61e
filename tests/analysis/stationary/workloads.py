"""Work for a child process."""

import os
import time
from pathlib import Path


def endless(pid_file=None):
    if pid_file:
        Path(pid_file).write_text(f"{os.getpid()}\n")
    yield os.getpid()
    time.sleep(600)


def greedy():
    yield "before"
    yield len(bytearray(2**31))
