"""Helpers shared by all tests: `from tests.support import ...`."""

import asyncio
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "fleetreserve"]
_handed_out = set()


def shared(name):
    """A file of ../shared/data, or a skip."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"needs ../shared/data/{name}")
    return path


def program(name):
    """The path of an installed program, or a skip."""
    path = shutil.which(name, path=os.environ.get("PATH", "") + os.pathsep + "/usr/sbin")
    if path is None:
        pytest.skip(f"needs {name}")
    return path


def free_port():
    while True:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        if port not in _handed_out:
            _handed_out.add(port)
            return port


def cli(*args, **options):
    """Runs the real command in a process of its own."""
    return subprocess.run([*COMMAND, *map(str, args)], capture_output=True, text=True, timeout=110, **options)


def cli_json(*args, code=0):
    done = cli(*args, "--json")
    assert done.returncode == code, done.stderr
    return json.loads(done.stdout)


def refusal(*args):
    """The message of a command that must exit 2 without a traceback."""
    done = cli(*args)
    assert done.returncode == 2, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done.stderr


async def until(condition, timeout=15):
    """Waits for `condition()` to be true and returns its value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"not true within {timeout} s"
        await asyncio.sleep(0.01)
    return value


def wait_for(condition, timeout=20):
    """`until` for tests that are not async."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"not true within {timeout} s"
        time.sleep(0.05)
    return value
