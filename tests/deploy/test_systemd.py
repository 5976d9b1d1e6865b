import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import pytest

from fleetreserve.cli import build_app
from fleetreserve.runtime import systemd
from tests.deploy.rig import DEPLOY, answers, background, http
from tests.support import COMMAND, free_port, program, wait_for

UNIT = DEPLOY / "systemd/fleetreserve.service"


@pytest.fixture
def heard(monkeypatch):
    """Stands in for systemd. Returns a function that gives all it has been told."""
    # Not tmp_path, which may be longer than a socket's name can be.
    with (
        tempfile.TemporaryDirectory() as folder,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener,
    ):
        listener.bind(f"{folder}/notify")
        listener.setblocking(False)
        monkeypatch.setenv("NOTIFY_SOCKET", f"{folder}/notify")
        monkeypatch.delenv("WATCHDOG_PID", raising=False)
        monkeypatch.setenv("WATCHDOG_USEC", "2000000")
        states = []

        def so_far():
            try:
                while True:
                    states.append(listener.recv(100).decode())
            except BlockingIOError:
                return states

        yield so_far


def test_the_unit_is_valid_and_hardened(tmp_path):
    analyze, unit = program("systemd-analyze"), tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/fleetreserve/bin/fleetreserve", sys.executable))
    done = subprocess.run([analyze, "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0 and UNIT.name not in done.stderr, done.stderr
    subprocess.run([analyze, "security", "--offline=true", "--threshold=20", unit], check=True)


def test_only_ticks_feed_the_watchdog(heard, monkeypatch):
    now = SimpleNamespace(s=0.0)
    monkeypatch.setattr(systemd, "time", SimpleNamespace(monotonic=lambda: now.s))
    with systemd.supervised() as feed:
        now.s = 60
        assert heard() == ["READY=1"]
        for now.s in (60, 60.1, 60.2, 60.5):
            feed(None)
    assert heard() == ["READY=1", "WATCHDOG=1", "WATCHDOG=1", "STOPPING=1"]


@pytest.mark.parametrize(("name", "value"), [("WATCHDOG_PID", "1"), ("WATCHDOG_USEC", "soon")])
def test_a_watchdog_that_is_not_ours_is_not_fed(heard, monkeypatch, name, value):
    monkeypatch.setenv("WATCHDOG_USEC", "1")
    monkeypatch.setenv(name, value)
    with systemd.supervised() as feed:
        feed(None)
    assert heard() == ["READY=1", "STOPPING=1"]


def test_a_missing_socket_is_only_logged(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "gone"))
    with systemd.supervised():
        assert "could not be told READY=1" in caplog.text


def test_the_starting_configuration_runs_as_the_unit_would_run_it(tmp_path, heard):
    config, log, port = tmp_path / "fleet.toml", tmp_path / "run.log", free_port()
    build_app("init")(["init", str(config)], standalone_mode=False)
    text = config.read_text().replace(":8080", f":{port}").replace(":9000", f":{free_port()}")
    config.write_text(text := text.replace("= 5020", f"= {free_port()}"))

    def status():
        return http.get(f"http://127.0.0.1:{port}/api/v1/status").json()

    with (
        background([*COMMAND, "emulate", config], tmp_path / "emulate.log"),
        background([*COMMAND, "run", config, "--json-logs"], log) as service,
    ):
        wait_for(lambda: heard()[:2] == ["READY=1", "WATCHDOG=1"], 60)
        wait_for(lambda: heard() and answers(f"http://127.0.0.1:{port}/readyz"), 60)
        wait_for(
            lambda: heard() and status()["chargers_online"] == 3 and status()["available_up_kw"] >= 10, 60
        )
        config.write_text(text.replace("\nkw = 10", "\nkw = 12"))
        os.kill(service.pid, signal.SIGHUP)
        wait_for(lambda: heard() and status()["bid_up_kw"] == 12, 60)
    assert service.returncode == 0 and heard()[-1] == "STOPPING=1"
    assert "releasing the chargers" in [json.loads(line)["message"] for line in log.read_text().splitlines()]
